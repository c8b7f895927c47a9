"""The witness: the record that says which node may lead, kept in a file or in etcd."""

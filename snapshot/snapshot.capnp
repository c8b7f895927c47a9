@0xd3b1a7c54e9f2068;
# The values in a snapshot's LMDB store. Each is one message, compressed with zstd.

struct Header {
  # Under the key "header".
  formatVersion @0 :UInt32;
  venue @1 :Data;
  seq @2 :Int64;
  epoch @3 :Int64;
  frameHash @4 :Data;    # of the frame that ends at `seq`
  eventDigest @5 :Data;  # chained over all events through `seq`
  stateHash @6 :Text;
  time @7 :Int64;
  book @8 :Text;
  tables @9 :List(Table);
}

struct Table {
  name @0 :Text;
  rows @1 :Int64;
}

struct Chunk {
  # Under keys such as "orders/00000003".
  rows @0 :AnyPointer;  # a list of the table's struct in engine/image.capnp
}

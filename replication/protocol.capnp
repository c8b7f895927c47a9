@0xe7c41f9b20a5d386;
# The control messages of every connection to a node. docs/protocol.md gives their kind numbers,
# their order, and the bulk messages that travel beside them.

# The handshake.

struct Greeting {
  version @0 :UInt32;
  venue @1 :Data;
  nonce @2 :Data;
}

struct Proof {
  authority @0 :Text;  # "account", "operator", "peer" or "node"
  name @1 :Text;
  proof @2 :Data;
}

struct Logon {
  version @0 :UInt32;
  nonce @1 :Data;
  proofs @2 :List(Proof);
}

struct Admitted {
  signature @0 :Data;
}

struct Refused {
  reason @0 :Text;
}

# Between the nodes.

struct Position {
  seq @0 :Int64;
  epoch @1 :Int64;
  hash @2 :Data;
}

struct Beacon {
  role @0 :Text;
  epoch @1 :Int64;
  seq @2 :Int64;
  dataId @3 :Text;
  inSyncId @4 :Text;
  alone @5 :Bool;
  formats @6 :Text;
  run @7 :Data;
  count @8 :Int64;
  shortOfRoom @9 :Bool;
  released @10 :Int64;
  record @11 :Data;
  forcedEpoch @12 :Int64;
  forkedEpoch @13 :Int64;
  time @14 :Int64;
  wallTime @15 :Int64;
  clockIsSet @16 :Bool;
  takesRevocations @17 :Bool;
  knownRules @18 :UInt8 = 1;
}

struct Join {
  landmarks @0 :List(Position);
  formats @1 :Text;
  released @2 :Position;
  knownRules @3 :UInt8 = 1;
}

struct Start {
  position @0 :Position;
  epoch @1 :Int64;
  snapshotBytes @2 :Int64;
  lacksReleased @3 :Bool;
  forcedEpoch @4 :Int64;
  parting @5 :Position;
}

struct TakeSnapshot {
  seq @0 :Int64;
}

struct Diverged {
  seq @0 :Int64;
}

struct Handover {}

struct Yielded {}

struct Roster {
  generation @0 :Int64;
  revision @1 :Int64;
  members @2 :List(Text);
}

struct Report {
  roster @0 :Roster;
  beacon @1 :Beacon;
}

struct Revocations {
  packedIds @0 :Data;  # six bytes each
}

# Between a client and a node.

struct Waiting {
  reason @0 :Text;
}

struct Ready {
  epoch @0 :Int64;
}

struct Resume {
  token @0 :Int64;
  name @1 :Text;
  sender @2 :Int32;
  after @3 :Int64;
  afterHash @4 :Data;
  cancelAfterMs @5 :Int64;
  takesBlankNames @6 :Bool;
  knownRules @7 :UInt8 = 1;
}

struct Welcome {
  sender @0 :Int32;
  lastRequest @1 :Int64;
  after @2 :Int64;
  answersQueries @3 :Bool;
}

struct Step {
  units @0 :Int64;
  places @1 :Int64;
}

struct Leg {
  symbol @0 :Text;
  ratio @1 :Int64;
}

struct Instrument {
  symbol @0 :Text;
  tick @1 :Step;
  lot @2 :Step;
  legs @3 :List(Leg);
}

struct Listed {
  instruments @0 :List(Instrument);
  accounts @1 :List(Text);
}

struct Asset {
  name @0 :Text;
  places @1 :Int32;
}

struct Funded {
  instrument @0 :Int32;
  base @1 :Text;
  quote @2 :Text;
}

struct Amended {
  rulesVersion @0 :Int32;
  delisted @1 :List(Int32);
  assets @2 :List(Asset);
  funded @3 :List(Funded);
}

struct Goodbye {}

struct Query {
  subject @0 :Text;  # "orders", "positions", "depth", "balances" or "movements"
  symbol @1 :Text;
  account @2 :Text;
  levels @3 :Int32;
  start @4 :Int32;
  reference @5 :Text;
}

struct Page {
  next @0 :Int32;
  rows @1 :Data;
  texts @2 :Data;
  trails @3 :Data;
}

# Between the operator and a node.

struct AskStatus {
  inFull @0 :Bool;
}

struct Status {
  name @0 :Text;
  role @1 :Text;
  epoch @2 :Int64;
  seq @3 :Int64;
  inSync @4 :Bool;
  alone @5 :Bool;
  journalSeq @6 :Int64;
  syncedSeq @7 :Int64;
  releasedSeq @8 :Int64;
  snapshotSeq @9 :Int64;
  restingOrders @10 :Int64;
  stateHash @11 :Text;
  note @12 :Text;
  disagreements @13 :List(Text);
  takingOrders @14 :Bool;
  version @15 :Text;
  canTakeOver @16 :Bool;
  takeoverFaults @17 :List(Text);
  rulesVersion @18 :UInt8 = 1;
  knownRules @19 :UInt8 = 1;
  pair @20 :List(Text);
  lagCommands @21 :Int64;
  lagS @22 :Float64;
  following @23 :Bool;
}

struct AskVitals {
  storyAfter @0 :Int64;
}

struct Histogram {
  counts @0 :List(Int64);
  totalS @1 :Float64;
}

struct Rejects {
  reason @0 :Text;
  count @1 :Int64;
}

struct Moment {
  number @0 :Int64;
  time @1 :Int64;
  level @2 :Text;
  event @3 :Text;
  text @4 :Text;
}

struct Vitals {
  status @0 :Status;
  time @1 :Int64;
  venueTime @2 :Int64;
  hearsPeer @3 :Bool;
  witnessDown @4 :Bool;
  standbyHeldSeq @5 :Int64;
  standbyVerifiedSeq @6 :Int64;
  oldestWaitS @7 :Float64;
  freeBytes @8 :Int64;
  minFreeBytes @9 :Int64;
  shortOfRoom @10 :Bool;
  connections @11 :Int64;
  frames @12 :Int64;
  commands @13 :Int64;
  trades @14 :Int64;
  rejects @15 :List(Rejects);
  syncs @16 :Histogram;
  latency @17 :Histogram;
  story @18 :List(Moment);
  clockErrorS @19 :Float64;
  clockSkewS @20 :Float64;
  certificateExpiry @21 :Int64;
}

struct AskKeys {
  revokedCount @0 :Int64;
}

struct KnownKeys {
  revocations @0 :Revocations;
  peerKeyIds @1 :List(Text);
}

struct AskSnapshot {}

struct AskSnapshotItem {
  seq @0 :Int64;
  key @1 :Data;
}

struct Promote {
  force @0 :Bool;
}

struct AcceptClock {}

struct SetStandby {
  name @0 :Text;
}

struct Upgrade {
  alone @0 :Bool;
}

struct AskSenders {
  after @0 :Int32;
}

struct SenderInfo {
  number @0 :Int32;
  token @1 :Int64;
  account @2 :Text;
  name @3 :Text;
  lastRequest @4 :Int64;
  cancelAfterMs @5 :Int64;
  connected @6 :Bool;
  awayS @7 :Float64;
}

struct SenderList {
  senders @0 :List(SenderInfo);
}

struct DropSenders {
  senders @0 :List(SenderInfo);
}

struct Done {
  seq @0 :Int64;
}

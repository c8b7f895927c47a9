@0xe8b46f02a9c1d573;
# The rows of the engine's logical state (see image.py), byte for byte as numpy holds them, so a
# table is the body of a list of its struct. New fields go at the end, and zero is their default.

struct VenueFacts {
  seq @0 :Int64;
  time @1 :Int64;
  epoch @2 :Int64;
  rulesVersion @3 :Int64;
  trades @4 :Int64;
  maxOrders @5 :Int64;
}

struct InstrumentFacts {
  tickUnits @0 :Int64;
  tickPlaces @1 :Int64;
  lotUnits @2 :Int64;
  lotPlaces @3 :Int64;
  maxOrders @4 :Int64;
  name @5 :Int32;
  spare32 @6 :Int32;
}

struct AccountFacts {
  name @0 :Int32;
  spare32 @1 :Int32;
}

struct Sender {
  lastRequest @0 :Int64;
  openedSeq @1 :Int64;
  token @2 :Int64;
  cancelAfterMs @3 :Int64;
  account @4 :Int32;
  name @5 :Int32;
}

struct OrderFacts {
  id @0 :UInt64;
  number @1 :Int64;
  price @2 :Int64;
  qty @3 :Int64;
  filled @4 :Int64;
  account @5 :Int32;
  instrument @6 :Int32;
  sender @7 :Int32;
  name @8 :Int32;
  side @9 :Int8;
  tif @10 :Int8;
  spare16 @11 :Int16;
  spare32 @12 :Int32;
}

struct Text {
  word0 @0 :Int64;
  word1 @1 :Int64;
  word2 @2 :Int64;
  word3 @3 :Int64;
  word4 @4 :Int64;
  word5 @5 :Int64;
  word6 @6 :Int64;
  word7 @7 :Int64;
}

struct TreeLevel {
  rank @0 :Int64;
  half @1 :Int32;
  height @2 :Int32;
  orders @3 :Int32;
  nodes @4 :Int32;
}

struct ChainNode {
  capacity @0 :Int32;
  orders @1 :Int32;
}

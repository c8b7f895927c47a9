@0xd3a1c7e95b2f4861;
# Commands and events, byte for byte as records.py lays them out; it also gives each field's meaning
# and the values of the enumerations.
#
# The records are data only, so an array of them is the body of a List(Command) or a List(Event).
# A control command is the start of a Command, seen as the struct that its action names. A text
# record ends with a Text.

struct Command {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  id @8 :UInt64;
  price @9 :Int64;
  qty @10 :Int64;
  stopPrice @11 :Int64;
  displayQty @12 :Int64;
  expires @13 :Int64;
  type @14 :Int8;
  tif @15 :Int8;
  stp @16 :Int8;
  spare8 @17 :Int8;
  spare32 @18 :Int32;
}

struct Listing {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  tickUnits @8 :Int64;
  tickPlaces @9 :Int64;
  lotUnits @10 :Int64;
  lotPlaces @11 :Int64;
}

struct Setting {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  parameter @8 :Int64;
  value @9 :Int64;
}

struct PhaseChange {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  phase @8 :Int64;
  durationMs @9 :Int64;
}

struct Scheduling {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  days @8 :Int64;
  openingAuction @9 :Int64;
  open @10 :Int64;
  closingAuction @11 :Int64;
  close @12 :Int64;
}

struct CalendarChange {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  part @8 :Int64;
  entries @9 :Int64;
}

struct Bust {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  tradeId @8 :Int64;
  price @9 :Int64;
  qty @10 :Int64;
  makerAccount @11 :Int32;
  spare32 @12 :Int32;
}

struct BustedOrders {
  id @0 :UInt64;
  order @1 :Int64;
  makerId @2 :UInt64;
  makerOrder @3 :Int64;
}

struct AssetListing {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  name0 @8 :Int64;
  name1 @9 :Int64;
  places @10 :Int64;
}

struct Funding {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  instrument @7 :Int32;
  base0 @8 :Int64;
  base1 @9 :Int64;
  quote0 @10 :Int64;
  quote1 @11 :Int64;
}

struct Funds {
  amountHigh @0 :Int64;
  amountLow @1 :Int64;
  asset0 @2 :Int64;
  asset1 @3 :Int64;
}

struct MovedFunds {
  amountHigh @0 :Int64;
  amountLow @1 :Int64;
  asset0 @2 :Int64;
  asset1 @3 :Int64;
  partition0 @4 :Int64;
  partition1 @5 :Int64;
  partition2 @6 :Int64;
  partition3 @7 :Int64;
}

struct Opening {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  account @6 :Int32;
  number @7 :Int32;
  token @8 :Int64;
  cancelAfterMs @9 :Int64;
}

struct Epoch {
  action @0 :Int8;
  side @1 :Int8;
  flags @2 :Int8;
  column @3 :Int8;
  sender @4 :Int32;
  request @5 :Int64;
  epoch @6 :Int64;
  rulesVersion @7 :Int64;
}

struct Event {
  seq @0 :Int64;
  time @1 :Int64;
  request @2 :Int64;
  sender @3 :Int32;
  account @4 :Int32;
  instrument @5 :Int32;
  kind @6 :Int8;
  side @7 :Int8;
  reason @8 :Int8;
  column @9 :Int8;
  id @10 :UInt64;
  order @11 :Int64;
  price @12 :Int64;
  qty @13 :Int64;
  leaves @14 :Int64;
  makerId @15 :UInt64;
  makerOrder @16 :Int64;
  makerLeaves @17 :Int64;
  tradeId @18 :Int64;
  shown @19 :Int64;
  makerAccount @20 :Int32;
  flags @21 :Int8;
  tif @22 :Int8;
  partition @23 :Int16;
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

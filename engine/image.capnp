@0xe8b46f02a9c1d573;
# The rows of the engine's logical state (see image.py), byte for byte as numpy holds them, so a
# table is the body of a list of its struct. New fields go at the end, and zero is their default.
# Snapshot format 1 ends each row before the fields that are marked as format 2's.

struct VenueFacts {
  seq @0 :Int64;
  time @1 :Int64;
  epoch @2 :Int64;
  rulesVersion @3 :Int64;
  trades @4 :Int64;
  maxOrders @5 :Int64;
  utcOffset @6 :Int64;
  breaker1Bp @7 :Int64;
  breaker2Bp @8 :Int64;
  breaker3Bp @9 :Int64;
  breakerHaltMs @10 :Int64;
  indexReference @11 :Int64;
  indexValue @12 :Int64;
  breakerLevel @13 :Int64;
  haltedUntil @14 :Int64;
  maxHiddenSlices @15 :Int64;
  maxCombinations @16 :Int64;
  # Format 2.
  days @17 :Int64;
  openingAuction @18 :Int64;
  open @19 :Int64;
  closingAuction @20 :Int64;
  close @21 :Int64;
  timeZone @22 :Int64;
  holidays @23 :Int64;
  earlyCloses @24 :Int64;
}

struct InstrumentFacts {
  tickUnits @0 :Int64;
  tickPlaces @1 :Int64;
  lotUnits @2 :Int64;
  lotPlaces @3 :Int64;
  name @4 :Int32;
  limitSide @5 :Int32;
  maxSlices @6 :Int64;
  referencePrice @7 :Int64;
  bandWindowMs @8 :Int64;
  limitStateMs @9 :Int64;
  haltMs @10 :Int64;
  auctionMs @11 :Int64;
  imbalanceMs @12 :Int64;
  days @13 :Int64;
  openingAuction @14 :Int64;
  open @15 :Int64;
  closingAuction @16 :Int64;
  close @17 :Int64;
  scheduleDue @18 :Int64;
  phaseDue @19 :Int64;
  averageDue @20 :Int64;
  imbalanceDue @21 :Int64;
  bandCentre @22 :Int64;
  bandBp @23 :Int64;
  allocation @24 :Int64;
  lastPrice @25 :Int64;
  negativePrices @26 :Int64;
  maxOrders @27 :Int64;
  phase @28 :Int64;
  interrupted @29 :Int64;
  # Format 2.
  minOrderQty @30 :Int64;
  minOrderNotional @31 :Int64;
  timeZone @32 :Int64;
  holidays @33 :Int64;
  earlyCloses @34 :Int64;
  inheritsSchedule @35 :Int32;
  owner @36 :Int32;
  delisted @37 :Int64;
  makerFeeRate @38 :Int64;
  takerFeeRate @39 :Int64;
  unfundedTrades @40 :Int64;
  base @41 :Int32;
  quote @42 :Int32;
}

struct AccountFacts {
  name @0 :Int32;
  spare32 @1 :Int32;
  maxOrderQty @2 :Int64;
  maxOrderNotional @3 :Int64;
  collarBp @4 :Int64;
  maxOpenOrders @5 :Int64;
  maxOpenNotional @6 :Int64;
  maxPosition @7 :Int64;
  blocked @8 :Int64;
  stp @9 :Int64;
  # Format 2.
  maxHiddenSlices @10 :Int64;
  maxCombinations @11 :Int64;
  listingDay @12 :Int64;
  listedCombinations @13 :Int64;
  closed @14 :Int64;
  makerFeeRate @15 :Int64;
  takerFeeRate @16 :Int64;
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
  type @11 :Int8;
  stp @12 :Int8;
  postOnly @13 :Int8;
  lane @14 :Int8;
  reversed @15 :Int8;
  spare8 @16 :Int8;
  hidden @17 :Int64;
  displayQty @18 :Int64;
  stopPrice @19 :Int64;
  expires @20 :Int64;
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

struct Period {
  number @0 :Int64;
  trades @1 :Int64;
  sumHigh @2 :Int64;
  sumLow @3 :Int64;
}

struct HoldingFacts {
  account @0 :Int32;
  instrument @1 :Int32;
  positionHigh @2 :Int64;
  positionLow @3 :Int64;
}

struct LegFacts {
  spread @0 :Int32;
  instrument @1 :Int32;
  ratio @2 :Int64;
}

struct TrailFacts {
  bestPrice @0 :Int64;
}

struct CalendarList {
  word0 @0 :Int64;
  word1 @1 :Int64;
  word2 @2 :Int64;
  word3 @3 :Int64;
  word4 @4 :Int64;
  word5 @5 :Int64;
  word6 @6 :Int64;
  word7 @7 :Int64;
  first @8 :Int32;
  count @9 :Int32;
}

struct CalendarEntry {
  key @0 :Int32;
  value @1 :Int32;
}

struct BustedTrade {
  tradeId @0 :Int64;
}

struct AssetFacts {
  name0 @0 :Int64;
  name1 @1 :Int64;
  places @2 :Int64;
  supplyHigh @3 :Int64;
  supplyLow @4 :Int64;
  inTransitHigh @5 :Int64;
  inTransitLow @6 :Int64;
  debtHigh @7 :Int64;
  debtLow @8 :Int64;
}

struct MovementFacts {
  word0 @0 :Int64;
  word1 @1 :Int64;
  word2 @2 :Int64;
  word3 @3 :Int64;
  word4 @4 :Int64;
  word5 @5 :Int64;
  word6 @6 :Int64;
  word7 @7 :Int64;
  amountHigh @8 :Int64;
  amountLow @9 :Int64;
  asset0 @10 :Int64;
  asset1 @11 :Int64;
  partition0 @12 :Int64;
  partition1 @13 :Int64;
  partition2 @14 :Int64;
  partition3 @15 :Int64;
  seq @16 :Int64;
  account @17 :Int32;
  action @18 :Int8;
  status @19 :Int8;
  spare16 @20 :Int16;
}

struct BalanceFacts {
  account @0 :Int32;
  asset @1 :Int32;
  totalHigh @2 :Int64;
  totalLow @3 :Int64;
  heldHigh @4 :Int64;
  heldLow @5 :Int64;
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

// Blocks from a source that is no peer.
#include <doctest/doctest.h>

#include "tests/unit/staged_fleet.hpp"

namespace vmroam::testing {
namespace {

constexpr MachineId kCopyHolder{99};

// One holder with no agent, which has what `origin` had when this was made.
class CopySource final : public BlockSource {
 public:
  CopySource(Machine& origin, Machine& user) : user_(user), checkpoint_(origin->store.pinned(kDesk, kLatestPin)) {
    report_.vm = kDesk;
    report_.machine = kCopyHolder;
    report_.latest = report_.complete = checkpoint_->mark();
    REQUIRE(origin->store.read({kDesk, checkpoint_}, kAll, data_, Blocking::wait) == ReadResult::done);
    user->fetcher.add_source(*this);
  }

  bool has_holder(MachineId holder) const override { return holder == kCopyHolder; }
  std::vector<const Report*> reports(VmId /*vm*/) const override { return {&report_}; }
  std::vector<Holder> holders() const override { return {{kCopyHolder, "the copy", is_in_reach}}; }
  std::vector<Neighbour> holders_in_reach(VmId /*vm*/) const override {
    return std::vector<Neighbour>(is_in_reach ? 1 : 0, {kCopyHolder, link, 50ms, &report_});
  }
  std::vector<MachineId> holders_heard_since(Instant /*since*/) const override {
    return std::vector<MachineId>(is_in_reach ? 1 : 0, kCopyHolder);
  }
  const Report* newest_map(VmId /*vm*/, const Mark& have) const override {
    return is_in_reach && report_.latest.newer_than(have) ? &report_ : nullptr;
  }
  HolderLink link_to(MachineId /*holder*/) const override { return {link, 50ms, 0}; }

  void fetch(const FetchRequest& request, Done done) override {
    user_.loop().post([this, pieces = request.pieces, done = std::move(done)] {
      for (const Piece& piece : pieces) user_->store.fill({piece}, slice(ByteView(data_), kAll, piece.range));
      given_bytes += bytes_in(pieces);
      done({pieces, false, std::nullopt});
    });
  }

  void fetch_map(MachineId /*holder*/, VmId /*vm*/, MapPurpose /*purpose*/, std::vector<CheckpointPtr> /*bases*/,
                 MapExchange::Done done, const CheckpointId& /*wanted*/) override {
    user_.loop().post([this, done = std::move(done)] { done(checkpoint_); });
  }

  void keep(MachineId /*holder*/, VmId /*vm*/, const CheckpointId& /*checkpoint*/, Kept done) override {
    user_.loop().post([done = std::move(done)] { done(std::nullopt, std::vector<Piece>()); });
  }

  bool is_in_reach = true;
  // Nothing crosses a metered link unless a reader waits for it.
  LinkKind link = LinkKind::metered;
  uint64_t given_bytes = 0;

 private:
  static constexpr SectorRange kAll{0, kDeskSectors};

  Machine& user_;
  const CheckpointPtr checkpoint_;
  Report report_;
  Bytes data_ = Bytes(kAll.bytes());
};

// Work has the map of a write whose data only home has.
struct WorkIsBehind : Pair {
  WorkIsBehind() {
    work()->links.set(home().id(), {LinkKind::metered, 0, ""});
    pass(2s);
    piece = write({8, 24});
    REQUIRE(!is_on_work());
  }

  bool is_on_work() { return work()->store.absent({piece}).empty(); }

  // Returns what a reader on work gets.
  Bytes read_on_work() {
    const View view{kDesk, work()->store.pinned(kDesk, kLatestPin)};
    const auto interest = std::make_shared<char>();
    work()->replication.at(kDesk).misses.demand(view, piece.range, interest, [](const Outcome&) {});
    pass(5s);
    return read(work());
  }

  Bytes read(Machine& machine) const {
    Bytes data(piece.range.bytes());
    const View view{kDesk, machine->store.pinned(kDesk, kLatestPin)};
    REQUIRE(machine->store.read(view, piece.range, data, Blocking::wait) == ReadResult::done);
    return data;
  }

  void cut_home_off() {
    isolate(home());
    REQUIRE(world.run(1min, [&] { return !work()->mesh.reachable(home().id()); }));
  }

  Piece piece;
};

}  // namespace

TEST_CASE_FIXTURE(WorkIsBehind, "a miss is served by another source while the writer is away") {
  cut_home_off();
  const Replica& replica = work()->replication.at(kDesk).replica;
  CHECK(work()->replication.out_of_reach(kDesk, replica.latest()).has_value());

  CopySource source(home(), work());
  CHECK(!work()->replication.out_of_reach(kDesk, replica.latest()).has_value());
  CHECK(read_on_work() == read(home()));
  CHECK(source.given_bytes == piece.range.bytes());
}

TEST_CASE_FIXTURE(WorkIsBehind, "a nearer peer is asked before another source") {
  CopySource source(home(), work());
  work()->links.set(home().id(), {LinkKind::lan, 0, ""});
  CHECK(read_on_work() == read(home()));
  CHECK(source.given_bytes == 0);
}

TEST_CASE_FIXTURE(WorkIsBehind, "the background pull completes a checkpoint from another source") {
  cut_home_off();
  CopySource source(home(), work());
  source.link = LinkKind::lan;
  source.changed();
  pass(10s);
  CHECK(mark_of(work()->replication.at(kDesk).replica.durable_complete()).id == piece.version);
  CHECK(read(work()) == read(home()));
}

TEST_CASE_FIXTURE(WorkIsBehind, "a newer map comes from another source, and a takeover goes on from it") {
  cut_home_off();
  piece = write({40, 56});
  REQUIRE(work()->store.pinned(kDesk, kLatestPin)->id != piece.version);
  CopySource source(home(), work());
  source.changed();
  pass(1s);
  CHECK(work()->store.pinned(kDesk, kLatestPin)->id == piece.version);

  CHECK(work()->takeover.plan(kDesk).value().base.id == piece.version);
  work()->takeover.force(kDesk, [](const Outcome& error) { CHECK(!error.has_value()); });
  pass(5s);
  CHECK(work()->catalog.vm(kDesk)->term.primary == work().id());
  CHECK(work()->catalog.vm(kDesk)->term.base == piece.version);
}

TEST_CASE_FIXTURE(WorkIsBehind, "a holder of another source that is away is named as one that has the blocks") {
  cut_home_off();
  CopySource source(home(), work());
  source.is_in_reach = false;
  ReplicatedVm& vm = work()->replication.at(kDesk);
  const Outcome obstacle = work()->replication.out_of_reach(kDesk, vm.replica.latest());
  CHECK(std::string(obstacle.value().what()).find("machine1 and the copy") != std::string::npos);

  const auto interest = std::make_shared<char>();
  vm.misses.demand({kDesk, vm.replica.latest().checkpoint()}, piece.range, interest, [](const Outcome&) {});
  pass(5s);
  CHECK(vm.misses.awaited().contains(kCopyHolder));
  CHECK(work()->locator.locate(*work()->catalog.vm(kDesk)).name_of(kCopyHolder) == "the copy");
}

}  // namespace vmroam::testing

// Small fleets in the simulation's world, for staging faults that seeds meet too seldom.
#pragma once

#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"
#include "tests/simulation/fleet.hpp"

namespace vmroam::testing {

struct Pair : Fleet {
  explicit Pair(uint32_t count = 2) : Fleet(1) {
    found(count);
    create(Bytes(4 * kBlockBytes, 1));
    pass(2s);
  }

  Machine& home() { return machines.front(); }
  Machine& work() { return machines.back(); }
  void pass(Duration span) {
    world.run(span, [] { return false; });
  }

  // In a checkpoint of its own.
  Piece write(Machine& machine, SectorRange range) {
    machine->runs.begin(kDesk, RunKind::attached).disks.at(0)->write(range, world.random.bytes(range.bytes()));
    machine->runs.end(kDesk);
    pass(2s);
    return {machine->store.pinned(kDesk, kLatestPin)->id, range};
  }
  Piece write(SectorRange range) { return write(home(), range); }

  // `change` sees what home sends, and returns whether it arrives.
  void tap(const std::function<bool(wire::Message&)>& change) {
    network.tap = [this, change](const std::string& from, Bytes& header) {
      if (from != home().address()) return true;
      auto message = parse<wire::Message>(text_of(header), "a message");
      const bool arrives = change(message);
      const std::string bytes = message.SerializeAsString();
      header.assign(bytes.begin(), bytes.end());
      return arrives;
    };
  }

  // One whose map nobody has.
  void add_unknown_snapshot(Machine& machine, LabelId id) {
    const Mark mark{{{MachineId{9}, 1}, 99}, {}, {}};
    machine->catalog.update(kDesk, [&](VmRecord& record) { record.labels[id] = {false, "unknown", mark, false, {}}; });
  }
};

struct Trio : Pair {
  Trio() : Pair(3) {}

  Machine& third() { return *find(MachineId{2}); }
};

}  // namespace vmroam::testing

// The ids of machines, VMs and checkpoints, and the terms that say which machine is primary.
#pragma once

#include <array>
#include <compare>
#include <cstdint>

namespace vmroam {

// A machine's id is random, and never 0. The directory has one of its own.
enum class MachineId : uint32_t { none = 0 };
// A VM's id is random, and never 0.
enum class VmId : uint64_t { none = 0 };

// Returns an id as a plain integer.
template <class Id>
constexpr auto number(Id id) {
  return static_cast<std::underlying_type_t<Id>>(id);
}

// One machine's unbroken spell of writing one VM. A machine never uses an epoch twice, so neither a restart nor a
// power cut can make it use a checkpoint id twice.
struct Writer {
  MachineId machine = MachineId::none;
  uint32_t epoch = 0;

  auto operator<=>(const Writer&) const = default;
};

// A checkpoint's id is unique across VMs and machines. `sequence` rises along any one history.
struct CheckpointId {
  Writer writer;
  uint64_t sequence = 0;

  auto operator<=>(const CheckpointId&) const = default;
  explicit operator bool() const { return sequence != 0; }
  // These convert to and from the numbers that a map keeps.
  std::array<uint64_t, 3> columns() const { return {number(writer.machine), writer.epoch, sequence}; }
  static CheckpointId from_columns(const uint64_t* columns) {
    return {{static_cast<MachineId>(columns[0]), static_cast<uint32_t>(columns[1])}, columns[2]};
  }
};

// Orders terms. Handovers on the far side of a partition never outrank a takeover.
struct TermRank {
  uint32_t takeovers = 0;
  MachineId forcer = MachineId::none;
  uint64_t handovers = 0;

  auto operator<=>(const TermRank&) const = default;
  // Returns whether only handovers lie between the two, so that they share one straight history.
  bool same_chain(const TermRank& other) const { return takeovers == other.takeovers && forcer == other.forcer; }
};

// One machine's stretch as primary.
struct Term {
  TermRank rank;
  MachineId primary = MachineId::none;
  TermRank parent;
  CheckpointId base;  // This is the checkpoint that it began from.
  // The live switch that it came by, or went back by with the guest not having run; otherwise 0.
  uint64_t switch_id = 0;
  // Its primary lost all that it held. Nobody knows how far it had written, so only a takeover can follow.
  bool store_lost = false;

  bool operator==(const Term&) const = default;
};

}  // namespace vmroam

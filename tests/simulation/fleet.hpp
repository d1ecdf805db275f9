// Machines and a directory in one World, with one small VM.
#pragma once

#include <list>

#include "agent/repair.hpp"
#include "directory-server/directory.hpp"
#include "tests/simulation/node.hpp"

namespace vmroam::testing {

using Machine = Node<Core>;

constexpr VmId kDesk{7};
constexpr Sector kDeskSectors = 384;

struct Fleet {
  explicit Fleet(uint64_t seed);

  // Starts a directory and so many machines, numbered from 1, which know only that directory.
  void found(uint32_t count);
  // As `vmctl directory found` does. The old one is gone for good.
  void replace_directory(Machine& founder);
  // For one more machine, which knows only the directory.
  Identity next_identity();
  // As `vmctl join --again` does, on a machine with these files.
  void join_again(const Identity& identity, const MemoryFileSystem::Backup& files);
  void start(Machine& machine) const;
  // As `vmctl repair` does, while it is down.
  RepairResult repair(Machine& machine);
  // Cuts it off from all others, both ways.
  void isolate(const Machine& machine);
  // Makes the VM on the first machine, with `data` at its start.
  void create(ByteView data);
  // Null if it has been lost.
  Machine* find(MachineId id);
  // What each machine knows of the VM.
  std::string describe() const;

  World world;
  Network network{world};
  Config config;
  MachineId cache = MachineId::none;
  // If it is set before found(), machines can use vaults, and have real keys.
  std::function<VaultHost*(MachineId)> vault_host_of;
  std::optional<Node<Directory>> directory;
  std::list<Machine> machines;
  uint32_t last_number = 0;
};

}  // namespace vmroam::testing

// The files of earlier releases, with the power cut at each step of their upgrade.
#include <doctest/doctest.h>

#include "agent/store/compactor.hpp"
#include "common/hash.hpp"
#include "common/os/process.hpp"
#include "directory-server/map_file.hpp"
#include "tests/support/memory_file_system.hpp"
#include "tests/support/temporary_folder.hpp"

namespace vmroam::testing {
namespace {

MemoryFileSystem::Backup files_of(const std::string& release) {
  const TemporaryFolder folder;
  run_process({"tar", "-xf", fmt::format("{}/{}.tar.xz", VMROAM_FIXTURES, release), "-C", folder.path});
  MemoryFileSystem::Backup files;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder.path)) {
    if (!entry.is_regular_file()) continue;
    const std::string bytes = read_whole_file(entry.path(), kGiB);
    files[entry.path().string().substr(folder.path.size())].assign(bytes.begin(), bytes.end());
  }
  return files;
}

// A checksum for each checkpoint.
using Sums = std::map<std::pair<VmId, std::string>, uint64_t>;

Sums upgrade_store(MemoryFileSystem& disk) {
  Store store(disk, "/data/store", {MachineId{1}, 1, {}});
  Compactor compactor(store);
  compactor.save_index();
  compactor.step(true);
  REQUIRE(store.findings().empty());
  Sums sums;
  for (const VmId vm : store.vms()) {
    for (const auto& [name, checkpoint] : store.pins(vm)) {
      const SectorRange range = checkpoint->layout().find(VolumeKind::disk)->range();
      Bytes data(range.bytes());
      if (store.read({vm, checkpoint}, range, data, Blocking::wait) != ReadResult::done) fail("a block is absent");
      sums[{vm, name}] = checksum(data);
    }
  }
  return sums;
}

Sums upgrade_maps(MemoryFileSystem& disk) {
  MapFile file(disk, "/data/directory/maps.db");
  const MapFile::Checkpoints checkpoints = file.load();
  file.save(checkpoints);
  Sums sums;
  for (const auto& [vm, checkpoint] : checkpoints) {
    uint64_t& sum = sums[{vm, ""}];
    checkpoint->map.visit_all([&](const Extent& extent) {
      sum = checksum(memory_of(std::array{sum, extent.range.start, extent.range.end, extent.value.sequence}));
    });
  }
  return sums;
}

TEST_CASE("the store and the maps of each release are whole after a power cut at any point of their upgrade") {
  for (const char* release : {"0.1.0", "0.2.0"}) {
    const MemoryFileSystem::Backup files = files_of(release);
    for (const auto upgrade : {upgrade_store, upgrade_maps}) {
      MemoryFileSystem undisturbed(1);
      undisturbed.restore(files);
      const Sums expected = upgrade(undisturbed);
      REQUIRE(expected.size() >= 2);
      bool was_cut = true;
      for (uint64_t changes = 0; was_cut; ++changes) {
        CAPTURE(release);
        CAPTURE(changes);
        MemoryFileSystem disk(changes);
        disk.restore(files);
        disk.die_after(changes);
        attempt([&] { upgrade(disk); });
        was_cut = disk.is_dead();
        disk.cut_power();
        REQUIRE((upgrade(disk) == expected));
      }
    }
  }
}

TEST_CASE("an upgrade that lacks room takes none, says how much it needs, and goes ahead once there is") {
  MemoryFileSystem disk(1);
  disk.restore(files_of("0.2.0"));
  Reserve reserve(disk, "/data/store", kMiB);
  Store store(disk, "/data/store", {MachineId{1}, 1, {}, 32 * kMiB, &reserve});
  Compactor compactor(store);
  const uint64_t used = disk.used_bytes();
  disk.reported_free_bytes = 100;
  CHECK_THROWS_WITH(compactor.save_index(), doctest::Contains("upgrading /data/store/index.db takes about"));
  CHECK(disk.used_bytes() == used);
  disk.reported_free_bytes.reset();
  compactor.save_index();
  disk.reported_free_bytes = 100;
  CHECK_NOTHROW(compactor.save_index());
}

}  // namespace
}  // namespace vmroam::testing

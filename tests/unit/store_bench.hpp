// A small store in memory, with an open head and a model of what that should hold.
#pragma once

#include <doctest/doctest.h>

#include "agent/store/compactor.hpp"
#include "tests/support/disk_model.hpp"
#include "tests/support/memory_file_system.hpp"

namespace vmroam::testing {

constexpr VmId kVm{1};
constexpr Sector kSectors = 256;
constexpr RetentionLimits kTight{8 * kKiB, 64 * kKiB, 128 * kKiB, 128 * kKiB, 8, 128 * kKiB, 8};
inline const Version kForeign{{MachineId{9}, 1}, 1};

struct Bench {
  explicit Bench(uint64_t seed = 1, uint64_t cache_bytes = StoreOptions().map_cache_bytes)
      : map_cache_bytes(cache_bytes), disk(seed), random(seed) {
    start();
    Layout layout;
    layout.put("vda", VolumeKind::disk, kSectors * kSectorBytes);
    store->open_head(kVm, {}, layout);
    store->cut(kVm, {});
    store->sync();
  }

  void start() {
    StoreOptions options{MachineId{1}, random.next(), {}, 16 * kKiB};
    options.map_cache_bytes = map_cache_bytes;
    store.emplace(disk, "/store", options);
    compactor.emplace(*store, kTight);
    if (compactor->indexer().is_due(false)) compactor->indexer().save();
  }

  void crash(bool power_cut) {
    disk.die_after(0);
    compactor.reset();
    store.reset();
    power_cut ? disk.cut_power() : disk.restart();
  }

  void restart(bool power_cut) {
    crash(power_cut);
    start();
    store->open_head(kVm, {});
  }

  void write(SectorRange range, bool zeroes = false) {
    const Bytes data = model.begin_write(range, zeroes);
    zeroes ? store->zero(kVm, range) : store->write(kVm, range, data);
    model.acknowledge();
  }

  ReadResult status_of(SectorRange range, const CheckpointPtr& checkpoint = nullptr) {
    Bytes data(range.bytes());
    return store->read({kVm, checkpoint}, range, data, Blocking::wait);
  }

  DiskModel::Stamps read(const CheckpointPtr& checkpoint = nullptr) {
    Bytes data(model.whole().bytes());
    REQUIRE(store->read({kVm, checkpoint}, model.whole(), data, Blocking::wait) == ReadResult::done);
    return DiskModel::stamps_in(data, model.whole());
  }

  void settle() {
    for (int step = 0; compactor->is_due(true); ++step) {
      REQUIRE(step < 100);
      compactor->step(true);
    }
  }

  uint64_t log_bytes() {
    uint64_t total = 0;
    for (const auto& [segment, size] : store->log().segments()) total += size;
    return total;
  }

  // Flips a bit so many bytes before the end of the last record that matters.
  void rot(uint64_t bytes_back) {
    const LogPosition end = store->log().end();
    disk.flip_bit(segment_path("/store", end.segment), end.offset - bytes_back);
  }

  const uint64_t map_cache_bytes;
  MemoryFileSystem disk;
  Random random;
  DiskModel model{kSectors};
  std::optional<Store> store;
  std::optional<Compactor> compactor;
};

// Blocks that all differ, and pack to little more than `noise_bytes` each.
inline Bytes thin_blocks(Random& random, size_t count, size_t noise_bytes = kSectorBytes) {
  Bytes data(count * kBlockBytes);
  for (size_t at = 0; at < data.size(); at += kBlockBytes)
    copy_bytes(random.bytes(noise_bytes), ByteSpan(data).subspan(at));
  return data;
}

inline SectorRange add_memory(Store& store, ByteView data) {
  SectorRange range;
  store.change_layout(kVm,
                      [&](Layout& layout) { range = layout.put("memory", VolumeKind::memory, data.size()).range(); });
  store.write(kVm, range, data);
  return range;
}

}  // namespace vmroam::testing

// One volume of a VM as a disk. What is here is read and written straight from the calling thread; the loop hears only
// of misses.
#pragma once

#include <shared_mutex>

#include "agent/nbd/disk.hpp"
#include "agent/replication/replication.hpp"

namespace vmroam {

class VmDisk final : public nbd::Disk {
 public:
  // Made on the loop. It is writable if the view is the head. `usage` may be null.
  VmDisk(Loop& loop, Store& store, Replication& replication, View view, Volume volume, std::shared_ptr<RunUsage> usage);

  // Refuses all further changes, and returns when none is under way.
  void close();

  uint64_t size_bytes() const override { return volume_.range().bytes(); }
  bool read_only() const override { return view_.checkpoint != nullptr; }
  Read try_read(SectorRange range, ByteSpan out) override;
  Read read(SectorRange range, ByteSpan out) override;
  void fetch(SectorRange range, std::weak_ptr<void> interest, std::function<void(const Outcome&)> done) override;
  void write(SectorRange range, ByteView data) override;
  void zero(SectorRange range) override;
  void flush() override;
  std::vector<Stretch> allocation(SectorRange range) override;

 private:
  SectorRange located(SectorRange range) const;
  void note_use(SectorRange range, bool is_read);
  Read read(SectorRange range, ByteSpan out, Blocking blocking);
  std::shared_lock<std::shared_mutex> while_open();

  Replication& replication_;
  Loop& loop_;
  Store& store_;
  const View view_;
  const Volume volume_;
  const std::shared_ptr<RunUsage> usage_;
  const std::shared_ptr<const std::atomic<bool>> peer_protection_;

  std::shared_mutex gate_;  // guards `closed_`
  bool closed_ = false;

  std::mutex mutex_;  // guards `read_ahead_`
  ReadAhead read_ahead_;
};

}  // namespace vmroam

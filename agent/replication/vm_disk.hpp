// One volume of a VM as a disk. What is here is read and written straight from the calling thread; the loop hears only
// of misses.
#pragma once

#include "agent/nbd/disk.hpp"
#include "agent/replication/replication.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class VmDisk final : public nbd::Disk {
 public:
  // Make it on the loop. It is writable if the view is the head. Reads and writes are noted in `usage`, which may be
  // null.
  VmDisk(Loop& loop, Store& store, Replication& replication, View view, Volume volume, std::shared_ptr<RunUsage> usage);

  // Refuses all further changes, and returns when none is under way.
  void close();

  uint64_t size_bytes() const override { return volume_.range().bytes(); }
  bool read_only() const override { return view_.checkpoint != nullptr; }
  Read try_read(SectorRange range, ByteSpan out) override;
  Read read(SectorRange range, ByteSpan out) override;
  void fetch(SectorRange range, std::weak_ptr<void> interest, std::function<void(const Outcome&)> done) override;
  void write_all(std::vector<SectorRange> ranges, ByteView data) override;
  void zero(SectorRange range) override;
  void flush() override;
  std::vector<Stretch> allocation(SectorRange range) override;

 private:
  SectorRange located(SectorRange range) const;
  void note_use(SectorRange range, bool is_read);
  Read read(SectorRange range, ByteSpan out, Blocking blocking);
  void require_open() const REQUIRES_SHARED(closing_mutex_);

  Replication& replication_;
  Loop& loop_;
  Store& store_;
  const View view_;
  const Volume volume_;
  const std::shared_ptr<RunUsage> usage_;
  const std::shared_ptr<const std::atomic<bool>> peer_protection_;

  SharedMutex closing_mutex_;  // Each change holds it for reading, so that close() waits for them all.
  bool closed_ GUARDED_BY(closing_mutex_) = false;

  Mutex read_ahead_mutex_;
  ReadAhead read_ahead_ GUARDED_BY(read_ahead_mutex_);
};

}  // namespace vmroam

// The disk of a guest that is arriving. A QEMU that is about to load a guest's memory opens its disks as writable, and
// reads their first sectors, long before they are ours. This shows it a fixed checkpoint until then, and the head
// afterwards, on the same connection. Safe on any thread.
#pragma once

#include "agent/nbd/disk.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

class ArrivingDisk final : public nbd::Disk {
 public:
  explicit ArrivingDisk(std::shared_ptr<nbd::Disk> fixed) : disk_(std::move(fixed)) {}

  // Passes all later requests to the head.
  void become(std::shared_ptr<nbd::Disk> head) {
    const Lock lock(mutex_);
    disk_ = std::move(head);
  }

  uint64_t size_bytes() const override { return disk()->size_bytes(); }
  bool read_only() const override { return false; }
  Read try_read(SectorRange range, ByteSpan out) override { return disk()->try_read(range, out); }
  Read read(SectorRange range, ByteSpan out) override { return disk()->read(range, out); }
  void fetch(SectorRange range, std::weak_ptr<void> interest, std::function<void(const Outcome&)> done) override {
    disk()->fetch(range, std::move(interest), std::move(done));
  }
  void write_all(std::vector<SectorRange> ranges, ByteView data) override { disk()->write_all(ranges, data); }
  void zero(SectorRange range) override { disk()->zero(range); }
  void flush() override { disk()->flush(); }
  std::vector<Stretch> allocation(SectorRange range) override { return disk()->allocation(range); }

 private:
  std::shared_ptr<nbd::Disk> disk() const {
    const Lock lock(mutex_);
    return disk_;
  }

  mutable Mutex mutex_;
  std::shared_ptr<nbd::Disk> disk_ GUARDED_BY(mutex_);
};

}  // namespace vmroam

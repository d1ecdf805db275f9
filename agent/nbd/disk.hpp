// All that the NBD server knows of what it serves.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "common/model/ranges.hpp"
#include "common/os/loop.hpp"

namespace vmroam::nbd {

// Safe on any thread. Ranges count from the disk's start and lie within it. Failures throw Error, whose errno the
// client gets.
class Disk {
 public:
  enum class Read { done, needs_disk, needs_fetch };

  struct Stretch {
    Sector sectors = 0;
    bool zero = false;
  };

  virtual ~Disk() = default;

  virtual uint64_t size_bytes() const = 0;
  virtual bool read_only() const = 0;

  // The first try at a read, which never waits.
  virtual Read try_read(SectorRange range, ByteSpan out) = 0;
  // Later tries, which may wait for the local disk but for nothing else.
  virtual Read read(SectorRange range, ByteSpan out) = 0;
  // Calls `done`, on some thread, when another try is worth it; or never, once `interest` has expired.
  virtual void fetch(SectorRange range, std::weak_ptr<void> interest, std::function<void(const Outcome&)> done) = 0;

  virtual void write(SectorRange range, ByteView data) = 0;
  virtual void zero(SectorRange range) = 0;
  // Covers the writes of all connections.
  virtual void flush() = 0;
  // From the start of `range` on. Data that only a peer has is data.
  virtual std::vector<Stretch> allocation(SectorRange range) = 0;
};

}  // namespace vmroam::nbd

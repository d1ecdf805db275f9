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
  // Says whether a read is done, must wait for the local disk, or needs data that only a peer has.
  enum class Read { done, needs_disk, needs_fetch };

  // A run of sectors that are all zeroes, or all data.
  struct Stretch {
    Sector sectors = 0;
    bool zero = false;
  };

  virtual ~Disk() = default;

  virtual uint64_t size_bytes() const = 0;
  virtual bool read_only() const = 0;

  // Makes the first try at a read, which never waits. `out` is meaningful only if the result is `done`.
  virtual Read try_read(SectorRange range, ByteSpan out) = 0;
  // Makes a later try, which may wait for the local disk but for nothing else.
  virtual Read read(SectorRange range, ByteSpan out) = 0;
  // Starts to fetch what `range` lacks. It calls `done`, on some thread, when another try is worth it; or never, once
  // `interest` has expired.
  virtual void fetch(SectorRange range, std::weak_ptr<void> interest, std::function<void(const Outcome&)> done) = 0;

  // These write data or zeroes, which are durable only after a flush. The data fills the ranges in turn.
  void write(SectorRange range, ByteView data) { write_all({range}, data); }
  virtual void write_all(std::vector<SectorRange> ranges, ByteView data) = 0;
  virtual void zero(SectorRange range) = 0;
  // Makes the finished writes of all connections durable.
  virtual void flush() = 0;
  // Returns the stretches of zeroes and data from the start of `range` on, perhaps not to its end. Data that only a
  // peer has is data.
  virtual std::vector<Stretch> allocation(SectorRange range) = 0;
};

}  // namespace vmroam::nbd

// A running guest's memory, read from its QEMU. It changes as it is read, which a cache of pages by content does not
// mind.
//
// Where the kernel lets one process of a user read another, the memory stays private to QEMU. Elsewhere QEMU must share
// it as a memfd, which is the second choice: it gets no huge pages, and a migration allocates each page that the guest
// has never touched.
#pragma once

#include <sys/types.h>

#include "agent/memory/lost_writes.hpp"
#include "agent/memory/stream.hpp"
#include "common/os/descriptor.hpp"

namespace vmroam {

class GuestRam {
 public:
  // Where the memory lies in QEMU's process.
  struct Place {
    uint64_t address = 0;
    uint64_t size_bytes = 0;
    bool shared = false;  // It is a memfd.
  };

  // Returns whether QEMU must use a memfd here, because Yama or the page size rules out reading its process.
  static bool must_be_shared();
  // Opens the memory of the process `qemu`, or returns nothing if we may not read it.
  static std::optional<GuestRam> of(pid_t qemu, const Place& place);

  uint64_t size_bytes() const { return place_.size_bytes; }
  // Calls `visit` with each page that is not all zeroes. The kernel says which were never written, and those are not
  // read unless they are `expected`: pages that it has merged with others look the same.
  void visit(const LostWrites::Visit& visit, const LostWrites::Expected& expected) const {
    visit_every(1, visit, expected);
  }
  // Does the same for the pages whose numbers are multiples of `stride`.
  void visit_every(uint64_t stride, const LostWrites::Visit& visit, const LostWrites::Expected& expected) const;
  // Calls `visit` with each page that is marked, whatever it holds.
  void visit_marked(const std::vector<bool>& marks, const LostWrites::Visit& visit) const;

 private:
  GuestRam(pid_t qemu, const Place& place, Descriptor fd) : qemu_(qemu), place_(place), fd_(std::move(fd)) {}

  // Sets whether each page from `first` on may have been written.
  void find_written(uint64_t first, std::vector<bool>& written) const;
  bool read(uint64_t first, ByteSpan pages) const;
  void visit_from(uint64_t first, const std::vector<bool>& marks, const LostWrites::Visit& visit) const;

  pid_t qemu_;
  Place place_;
  Descriptor fd_;  // It is the memfd, or else QEMU's page map.
};

}  // namespace vmroam

// A running guest's memory, read from the memfd that its QEMU shares with the user that it runs as.
// It changes as it is read, which a cache of pages by content does not mind.
#pragma once

#include <sys/types.h>

#include <functional>

#include "agent/memory/stream.hpp"
#include "common/os/descriptor.hpp"

namespace vmroam {

class GuestRam {
 public:
  // Nothing if that process has no such memory or several, or is another user's.
  static std::optional<GuestRam> of(pid_t qemu);

  uint64_t size_bytes() const;
  // Calls `visit` with each page that is not all zeroes.
  void visit(const std::function<void(uint64_t number, ByteView page)>& visit) const;

 private:
  explicit GuestRam(Descriptor fd) : fd_(std::move(fd)) {}

  Descriptor fd_;
};

}  // namespace vmroam

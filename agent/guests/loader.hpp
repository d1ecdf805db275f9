// A QEMU that loads a migration stream, as libvirt's restore of a save file that is a FIFO. It blocks, so it is used
// off the loop.
//
// Some libvirts open the file once, and others again for QEMU, and each opening must begin with the header. So the path
// is a link, and leads to a new FIFO as soon as the last one has been opened. The one that QEMU reads gets the stream.
#pragma once

#include <future>

#include "agent/api/reporter.hpp"
#include "agent/hypervisor/hypervisor.hpp"
#include "agent/memory/stream.hpp"
#include "common/os/loop.hpp"

namespace vmroam {

class Loader {
 public:
  // Returns the domain that is being restored, if it is there.
  using Find = std::function<std::optional<Guest>()>;

  // Has libvirt restore the domain `xml` from a link at `path`. `abandon` is called if this ends before the guest
  // is whole, to free a QEMU that waits for something else. `reporter` must outlast this.
  Loader(Hypervisor& hypervisor, std::string path, const std::string& xml, Task abandon, Find find, Reporter& reporter);
  Loader(const Loader&) = delete;
  Loader& operator=(const Loader&) = delete;
  ~Loader();

  // Returns when QEMU has been set up, with a CPU and devices that fit, and reads its stream.
  void start();
  // From now on, feeding fails if QEMU reads nothing for so long.
  void limit_silence(Duration limit) { silence_limit_ = limit; }
  // Gives QEMU the next part of its stream.
  void feed(ByteView bytes);
  // Does the same with no copy. `write` gets room for it, and returns how many bytes it has put there.
  void feed_in_place(const std::function<size_t(ByteSpan)>& write);
  // Returns when the guest is whole, and paused.
  void finish();

 private:
  class Fifo;

  void offer_next();
  void check(Duration wait);
  void put(const Fifo& fifo, ByteView bytes, bool in_place = false);

  Hypervisor& hypervisor_;
  const Find find_;
  Reporter& reporter_;
  std::optional<Duration> silence_limit_;
  const std::string path_;
  const Bytes header_;
  const Task abandon_;
  unsigned offered_ = 0;
  std::unique_ptr<Fifo> opened_;
  std::unique_ptr<Fifo> next_;
  size_t magic_seen_ = 0;
  std::shared_ptr<uint8_t> ring_;  // The FIFO refers to parts of it.
  size_t ring_used_ = 0;
  std::future<void> restoring_;
};

}  // namespace vmroam

// Disk images of any format, and NBD servers, through libnbd and qemu-nbd. It blocks. One thread at a time uses an
// image.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "common/bytes.hpp"
#include "common/os/descriptor.hpp"

struct nbd_handle;

namespace vmroam {

// Throws, with the remedy, unless qemu-img and qemu-nbd are installed.
void require_qemu_tools();

class Image {
 public:
  struct Stretch {
    uint64_t offset = 0;
    uint64_t length = 0;
  };

  // Connects to an NBD server, to read only.
  static Image connect(const std::string& uri);
  // Opens a file, to read only. `qemu_name` is the path, perhaps with options.
  static Image open(const std::string& path, const std::string& qemu_name, const std::string& format);
  // Makes a file that reads as zeroes, and opens it to write.
  static Image create(const std::string& path, const std::string& format, uint64_t size_bytes);

  uint64_t size_bytes() const { return size_bytes_; }
  // Returns the stretches that may hold more than zeroes.
  std::vector<Stretch> data() const;
  // Calls `take` with each piece of the stretches in order, while the next are being read.
  void read(const std::vector<Stretch>& stretches,
            const std::function<void(uint64_t offset, ByteView data)>& take) const;

  // Starts a write, and may return before it is done. A later write() or flush() throws what failed.
  void write(uint64_t offset, Bytes data);
  // Waits for all writes, and makes them durable.
  void flush();

 private:
  struct Close {
    void operator()(nbd_handle* handle) const;
  };

  struct Pending {
    int64_t cookie;
    uint64_t offset;
    Bytes data;
  };

  explicit Image(std::string location);
  void serve_file(const std::string& qemu_name, const std::string& format, bool writable);
  void measure();
  void check(int64_t result, const char* action) const;
  void await(int64_t cookie, const char* action) const;

  std::string location_;
  uint64_t size_bytes_ = 0;
  uint64_t unflushed_bytes_ = 0;
  Descriptor written_file_;
  // libnbd uses the buffers until it is closed, so they come first.
  mutable std::vector<Pending> pending_;
  std::unique_ptr<nbd_handle, Close> handle_;
};

}  // namespace vmroam

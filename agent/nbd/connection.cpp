#include "agent/nbd/connection.hpp"

#include <sys/socket.h>

#include "agent/nbd/handshake.hpp"
#include "agent/nbd/protocol.hpp"
#include "common/log.hpp"
#include "common/os/mutex.hpp"
#include "common/os/thread_pool.hpp"

namespace vmroam::nbd {
namespace {

constexpr size_t kRequestBytes = 28;
constexpr size_t kMaxPending = 4096;
// Writes of these sizes are worth a hand-over to another thread, and so many may be on their way there.
constexpr size_t kLargeBytes = 256 * kKiB;
constexpr size_t kLargestSideBytes = 4 * kMiB;
constexpr size_t kMaxSideWrites = 3;
constexpr size_t kGatheredBytes = 32 * kKiB;
constexpr long kMaxHints = 32;
// Replies go out in batches, but small enough that the client works on one while we make the next.
constexpr size_t kSendThresholdBytes = 32 * kKiB;
constexpr Duration kDisconnectTimeout = 10s;

struct Request {
  uint16_t flags;
  Command command;
  uint64_t cookie;
  uint64_t offset;
  uint32_t length;

  SectorRange range() const { return {offset / kSectorBytes, (offset + length) / kSectorBytes}; }
  bool changes_disk() const {
    return command == Command::write || command == Command::trim || command == Command::write_zeroes;
  }
};

Status validate(const Request& request, const Disk& disk, const Agreement& agreement) {
  using namespace command_flag;
  uint16_t allowed = kFua;
  if (request.command == Command::read && agreement.structured_replies) allowed |= kDontFragment;
  if (request.command == Command::write_zeroes) allowed |= kNoHole | kFastZero;
  if (request.command == Command::block_status) allowed |= kRequestOne;
  if (request.command > Command::block_status || (request.flags & ~allowed) != 0) return Status::invalid;
  if (request.command == Command::flush) return Status::ok;
  if (request.changes_disk() && disk.read_only()) return Status::not_permitted;
  if (request.offset > disk.size_bytes() || request.length > disk.size_bytes() - request.offset) {
    return request.changes_disk() && request.command != Command::trim ? Status::no_space : Status::invalid;
  }
  const bool valid = request.length != 0 && (request.offset | request.length) % kSectorBytes == 0 &&
                     (request.command != Command::read || request.length <= kMaxPayloadBytes) &&
                     (request.command != Command::block_status || agreement.allocation_context);
  return valid ? Status::ok : Status::invalid;
}

Status status_of(const Error& error) {
  switch (error.system_error()) {
    case ENOSPC:
    case EDQUOT:
    case EFBIG: return Status::no_space;
    case ESHUTDOWN: return Status::shutdown;
    default: return Status::io;
  }
}

class Transmission {
 public:
  Transmission(int fd, Input& input, const Agreement& agreement)
      : fd_(fd), input_(input), agreement_(agreement), disk_(agreement.client->disk()) {}

  ~Transmission() {
    ::shutdown(fd_, SHUT_RDWR);
    readers_->stop();
    writers_.stop();
    flushers_.stop();
  }

  void run() {
    while (const std::optional<ByteView> header = take(kRequestBytes)) {
      const uint8_t* bytes = header->data();
      const Request request{load_big_endian<uint16_t>(bytes + 4), load_big_endian<Command>(bytes + 6),
                            load_big_endian<uint64_t>(bytes + 8), load_big_endian<uint64_t>(bytes + 16),
                            load_big_endian<uint32_t>(bytes + 24)};
      if (load_big_endian<uint32_t>(bytes) != kRequestMagic) break;
      const bool has_payload = request.command == Command::write;
      if (has_payload && request.length > kMaxPayloadBytes) break;
      const Status status = validate(request, disk_, agreement_);
      const bool is_plain_write = has_payload && status == Status::ok && request.flags == 0;
      const bool is_large = is_plain_write && request.length >= kLargeBytes && request.length <= kLargestSideBytes;
      // Requests take effect in their order, wherever that could be seen.
      if (!side_range_.empty() && (!is_large || !side_range_.clipped_to(request.range()).empty())) await_side_writes();
      if (is_plain_write && request.length <= kGatheredBytes / 2) {
        if (!gather(request)) break;
        continue;
      }
      store_gathered();
      if (request.command == Command::disconnect) return finish();
      if (is_large) {
        if (!take_large_write(request)) break;
        continue;
      }
      const std::optional<ByteView> payload = take(has_payload ? request.length : 0);
      if (!payload) break;

      if (status != Status::ok) {
        put_status(output_, request, status);
      } else {
        guarded(output_, request, [&] { execute(request, *payload); });
      }
      if (output_.size() >= kSendThresholdBytes) send(output_);
    }
    store_gathered();
    await_side_writes();
    send(output_);
  }

 private:
  std::optional<ByteView> take(size_t count) {
    if (!input_.has(count)) {
      store_gathered();
      send(output_);
    }
    return input_.take(count);
  }

  // Small writes that have come together go into the log together. Returns false if the client goes.
  bool gather(const Request& request) {
    const std::optional<ByteView> payload = take(request.length);
    if (!payload) return false;
    gathered_.push_back(request);
    append(gathered_data_, *payload);
    if (gathered_data_.size() >= kGatheredBytes) {
      store_gathered();
      send(output_);
    }
    return true;
  }

  void store_gathered() {
    if (gathered_.empty()) return;
    std::vector<SectorRange> ranges(gathered_.size());
    std::ranges::transform(gathered_, ranges.begin(), &Request::range);
    const Status status = status_after([&] { disk_.write_all(std::move(ranges), gathered_data_); });
    for (const Request& request : gathered_) put_status(output_, request, status);
    gathered_.clear();
    gathered_data_.clear();
  }

  // If more is waiting, it is stored on another thread while this one goes on reading. Returns false if the client
  // goes.
  bool take_large_write(const Request& request) {
    send(output_);
    const std::shared_ptr<uint8_t[]> buffer = std::make_unique_for_overwrite<uint8_t[]>(request.length);
    if (!input_.take_into({buffer.get(), request.length})) return false;
    const auto write = [this, request, buffer] {
      Output output;
      put_status(output, request, status_after([&] { disk_.write(request.range(), {buffer.get(), request.length}); }));
      send(output);
    };
    if (!input_.has_more()) return write(), true;
    if (!begin_pending(writes_, kMaxSideWrites)) return false;
    const SectorRange known = side_range_.empty() ? request.range() : side_range_;
    side_range_ = {std::min(known.start, request.range().start), std::max(known.end, request.range().end)};
    writers_.submit([this, write] {
      write();
      end_pending(writes_);
    });
    return true;
  }

  void send(Output& output) {
    if (output.size() == 0) return;
    const Lock lock(send_mutex_);
    send_all(fd_, output.bytes());
    output.cut_to(0);
  }

  template <class Work>
  Status status_after(Work&& work) {
    try {
      work();
      return Status::ok;
    } catch (const Error& error) {
      if (!warned_.exchange(true)) log::warning("a request to a VM's disk failed: {}", error.what());
      return status_of(error);
    }
  }

  // Replaces whatever `work` has put out with an error reply if it throws.
  template <class Work>
  void guarded(Output& output, const Request& request, Work&& work) {
    const size_t mark = output.size();
    if (const Status status = status_after(work); status != Status::ok) {
      output.cut_to(std::min(mark, output.size()));
      put_status(output, request, status);
    }
  }

  static void put_chunk(Output& output, const Request& request, Chunk type, size_t length) {
    output.put(kStructuredReplyMagic, kLastChunk, type, request.cookie, static_cast<uint32_t>(length));
  }

  void put_status(Output& output, const Request& request, Status status) const {
    if (agreement_.structured_replies && status != Status::ok) {
      put_chunk(output, request, Chunk::error, 6);
      output.put(status, uint16_t{0});
    } else {
      output.put(kSimpleReplyMagic, status, request.cookie);
    }
  }

  void execute(const Request& request, ByteView payload) {
    switch (request.command) {
      case Command::read: {
        const Disk::Read result = put_data(output_, request, &Disk::try_read);
        if (result != Disk::Read::done && begin_pending(pending_, kMaxPending)) read_later(request, result);
        return;
      }
      case Command::block_status: return put_allocation(request);
      case Command::cache: hint(request.range()); break;
      case Command::write: disk_.write(request.range(), payload); break;
      case Command::trim:
      case Command::write_zeroes: disk_.zero(request.range()); break;
      default: break;
    }
    if (request.command == Command::flush || (request.changes_disk() && (request.flags & command_flag::kFua) != 0)) {
      if (begin_pending(pending_, kMaxPending)) flush_later(request);
    } else {
      put_status(output_, request, Status::ok);
    }
  }

  // Each hint that is under way holds a copy of the pointer, which so counts them.
  void hint(SectorRange range) {
    if (hints_.use_count() <= kMaxHints) disk_.fetch(range, readers_, [counted = hints_](const Outcome&) {});
  }

  // Puts out nothing unless the read is done.
  Disk::Read put_data(Output& output, const Request& request, Disk::Read (Disk::*read)(SectorRange, ByteSpan)) {
    const size_t mark = output.size();
    if (agreement_.structured_replies) {
      put_chunk(output, request, Chunk::data, sizeof request.offset + request.length);
      output.put(request.offset);
    } else {
      put_status(output, request, Status::ok);
    }
    const Disk::Read result = (disk_.*read)(request.range(), output.extend(request.length));
    if (result != Disk::Read::done) output.cut_to(mark);
    return result;
  }

  void put_allocation(const Request& request) {
    std::vector<Disk::Stretch> stretches = disk_.allocation(request.range());
    if ((request.flags & command_flag::kRequestOne) != 0) stretches.resize(1);
    put_chunk(output_, request, Chunk::block_status, 4 + 8 * stretches.size());
    output_.put(kAllocationContext);
    for (const Disk::Stretch& stretch : stretches) {
      output_.put(static_cast<uint32_t>(stretch.sectors * kSectorBytes), stretch.zero ? kHoleAndZero : 0);
    }
  }

  void read_later(const Request& request, Disk::Read need) {
    if (need == Disk::Read::needs_disk) return readers_->submit([this, request] { retry_read(request, std::nullopt); });
    // A pool that has stopped drops tasks, so none of them outlives this connection.
    disk_.fetch(request.range(), readers_, [this, request, pool = std::weak_ptr(readers_)](const Outcome& error) {
      if (const auto readers = pool.lock()) readers->submit([this, request, error] { retry_read(request, error); });
    });
  }

  void retry_read(const Request& request, const Outcome& fetch_error) {
    thread_local Output output;
    Disk::Read result = Disk::Read::done;
    guarded(output, request, [&] {
      if (fetch_error) throw Error(*fetch_error);
      result = put_data(output, request, &Disk::read);
    });
    if (result != Disk::Read::done) return read_later(request, result);
    send(output);
    end_pending(pending_);
  }

  void flush_later(const Request& request) {
    flushers_.submit([this, request] {
      Output output;
      guarded(output, request, [&] {
        disk_.flush();
        put_status(output, request, Status::ok);
      });
      send(output);
      end_pending(pending_);
    });
  }

  // Waits for room, and counts one more. Returns false if the client goes meanwhile.
  bool begin_pending(size_t& count, size_t limit) {
    Lock lock(pending_mutex_);
    while (!pending_changed_.wait_for(lock, 200ms, [&] { return count < limit; })) {
      if (has_hung_up(fd_)) return false;
    }
    ++count;
    return true;
  }

  void end_pending(size_t& count) {
    const Lock lock(pending_mutex_);
    --count;
    pending_changed_.notify_one();
  }

  void await_side_writes() {
    Lock lock(pending_mutex_);
    pending_changed_.wait(lock, [&] { return writes_ == 0; });
    side_range_ = {};
  }

  void finish() {
    send(output_);
    Lock lock(pending_mutex_);
    pending_changed_.wait_for(lock, kDisconnectTimeout, [&] { return pending_ == 0; });
  }

  const int fd_;
  Input& input_;
  const Agreement& agreement_;
  Disk& disk_;
  // These four are the connection thread's own.
  Output output_;
  std::vector<Request> gathered_;
  Bytes gathered_data_;
  SectorRange side_range_;  // All that `writers_` may still have lies within it.

  Mutex send_mutex_;  // It is held to write to `fd_`, so that replies do not interleave.
  std::atomic<bool> warned_ = false;
  const std::shared_ptr<char> hints_ = std::make_shared<char>();

  Mutex pending_mutex_;
  std::condition_variable pending_changed_;
  // The lock guards these: the reads and flushes that wait, and the writes that `writers_` have.
  size_t pending_ = 0;
  size_t writes_ = 0;

  const std::shared_ptr<ThreadPool> readers_ = std::make_shared<ThreadPool>(8);
  ThreadPool writers_{2};
  ThreadPool flushers_{4};
};

}  // namespace

void serve_connection(int fd, Exports& exports, Listing listing) {
  const int buffer_bytes = 4 * kMiB;  // the kernel gives what it allows
  ::setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &buffer_bytes, sizeof buffer_bytes);
  Input input(fd);
  const Agreement agreement = negotiate(fd, input, exports, listing);
  if (agreement.client) Transmission(fd, input, agreement).run();
}

}  // namespace vmroam::nbd

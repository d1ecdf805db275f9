#include "agent/store/segment_log.hpp"

#include "common/os/file_system_kind.hpp"

namespace vmroam {
namespace {

constexpr size_t kMaxOpenFiles = 512;
constexpr uint64_t kSyncsInABurst = 16;

// Returns how much to keep filled ahead even for a sync now and then. Where a file has grown, a sync writes about 24
// KiB to ext4's journal, which is more than the zeroes cost. Other file systems write less, or as much in any case.
uint64_t lasting_step(const std::string& directory) { return is_on_ext4(directory) ? 256 * kKiB : 0; }

}  // namespace

std::string segment_path(const std::string& directory, uint32_t segment) {
  return fmt::format("{}/{:010}.log", directory, segment);
}

SegmentLog::SegmentLog(FileSystem& files, std::string directory, RecordCodec codec, SegmentSizes segments,
                       uint64_t segment_bytes)
    : files_(files),
      directory_(std::move(directory)),
      codec_(codec),
      segment_bytes_(segment_bytes),
      segments_(std::move(segments)) {
  if (segments_.empty()) return;
  end_ = needs_sync_ = synced_ = {segments_.rbegin()->first, static_cast<uint32_t>(segments_.rbegin()->second)};
  active_ = file_of(end_.segment);
}

void SegmentLog::check_health() const {
  if (failure_) throw Error(*failure_);
}

void SegmentLog::append(const RecordHeader& header, ByteView data) {
  RecordBatch batch;
  batch.add(header, data);
  append(batch);
}

LogPosition SegmentLog::append(RecordBatch& batch) {
  if (!active_ || append_position().offset >= segment_bytes_) roll();
  const LogPosition end = append_position();
  const size_t size = batch.size_bytes();
  if (end.offset + size > UINT32_MAX - kBlockBytes)
    fail("a record of {} bytes does not fit into the store's log", size);
  Lock lock(mutex_);
  check_health();
  const LogPosition synced = synced_;
  lock.unlock();
  try {
    // It goes up to the end of a page. To change part of one, the kernel may first have to read it from the disk. And
    // the small records that follow then leave the file's size alone, which spares their syncs a commit of the file
    // system.
    active_->write(end.offset, batch.seal(codec_, end, synced));
  } catch (const Error&) {
    prepared_bytes_ = 0;
    // What got through must not turn up behind a later, shorter record.
    if (Outcome stuck = attempt([&] { active_->truncate(end.offset); })) {
      const Lock failing(mutex_);
      failure_ = std::move(stuck);
    }
    throw;
  }
  appended_bytes_ += size;

  lock.lock();
  end_ = end + size;
  segments_[end_.segment] = end_.offset;
  if (batch.headers().back().type != RecordType::synced) needs_sync_ = end_;
  if (unsynced_files_.empty() || unsynced_files_.back() != active_) unsynced_files_.push_back(active_);
  return end;
}

void SegmentLog::roll() {
  const LogPosition end = append_position();
  const LogPosition start{end.segment + 1, 0};
  RecordHeader header;
  header.type = RecordType::begin;
  header.range.start = end.packed();
  header.vm = VmId{codec_.salt()};
  std::optional<uint32_t> spare;
  {
    const Lock lock(mutex_);
    check_health();
    header.synced = synced_;
    if (!spare_.empty()) {
      spare = spare_.back();
      spare_.pop_back();
    }
  }
  std::array<uint8_t, sizeof header> bytes{};
  codec_.encode(header, {}, start, bytes);
  const std::string path = segment_path(directory_, start.segment);
  // What it holds cannot pass for records, whose checksums depend on the segment's number.
  if (spare) attempt([&] { files_.rename(segment_path(directory_, *spare), path); });
  std::shared_ptr<File> file = files_.open(path, FileSystem::IfMissing::create);
  try {
    file->write(0, bytes);
  } catch (const Error&) {
    attempt([&] { files_.remove(path); });
    throw;
  }

  prepared_bytes_ = file->size_bytes();
  const Lock lock(mutex_);
  filled_ = std::exchange(active_, std::move(file));
  end_ = needs_sync_ = start + bytes.size();
  segments_[start.segment] = end_.offset;
  unsynced_files_.push_back(active_);
  directory_unsynced_ = true;
}

void SegmentLog::prepare_ahead() {
  const LogPosition end = append_position();
  const uint64_t longest_step = segment_bytes_ / 32;
  if (end >= std::exchange(last_prepared_, end) + longest_step / 8) return;
  // What a trim throws away is at most a page for each sync.
  const uint64_t burst_step = ++small_syncs_ < kSyncsInABurst ? 0 : small_syncs_ * kBlockBytes;
  const uint64_t step = std::min(longest_step, std::max(burst_step, lasting_step(directory_)));
  const uint64_t from = std::max<uint64_t>(prepared_bytes_, end.offset);
  if (!active_ || step == 0 || from > end.offset + step / 4 || from + step > segment_bytes_) return;
  prepared_bytes_ = from + step;
  attempt([&] { active_->write(from, Bytes(step)); });
}

void SegmentLog::trim() {
  small_syncs_ = 0;
  Lock lock(mutex_);
  const std::vector<uint32_t> spare = std::exchange(spare_, {});
  lock.unlock();
  for (const uint32_t segment : spare) files_.remove(segment_path(directory_, segment));
  const uint64_t kept = round_up(append_position().offset + 2 * lasting_step(directory_), kBlockBytes);
  if (prepared_bytes_ > kept) active_->truncate(prepared_bytes_ = kept);
}

bool SegmentLog::sync() {
  Lock lock(mutex_);
  const LogPosition goal = needs_sync_;
  lock.unlock();

  const Lock one_at_a_time(sync_mutex_);
  lock.lock();
  check_health();
  if (synced_ >= goal) return false;
  const LogPosition reached = end_;
  const std::vector<std::shared_ptr<File>> files = std::exchange(unsynced_files_, {});
  const bool with_directory = std::exchange(directory_unsynced_, false);
  lock.unlock();

  const Outcome error = attempt([&] {
    for (const std::shared_ptr<File>& file : files) file->sync();
    if (with_directory) files_.sync_directory(directory_);
  });
  lock.lock();
  if (error) {
    failure_ = Error(
        Failure::failed,
        fmt::format("{}. The store takes no more writes. Check the disk, then run 'vmctl down --force' and 'vmctl up'.",
                    error->what()),
        EIO);
  }
  check_health();
  synced_ = reached;
  return true;
}

void SegmentLog::write_behind() {
  Lock lock(mutex_);
  const std::shared_ptr<File> file = std::exchange(filled_, {}).lock();
  lock.unlock();
  if (file) file->begin_sync();
}

std::shared_ptr<File> SegmentLog::file_of(uint32_t segment) {
  {
    const Lock lock(mutex_);
    if (const auto found = open_files_.find(segment); found != open_files_.end()) return found->second;
  }
  std::shared_ptr<File> file = files_.open(segment_path(directory_, segment), FileSystem::IfMissing::fail);
  const Lock lock(mutex_);
  if (open_files_.size() >= kMaxOpenFiles) {
    const auto neighbour = open_files_.upper_bound(segment);
    open_files_.erase(neighbour == open_files_.end() ? open_files_.begin() : neighbour);
  }
  if (segments_.contains(segment)) open_files_[segment] = file;
  return file;
}

size_t SegmentLog::read(LogPosition position, ByteSpan out) {
  try {
    return file_of(position.segment)->read(position.offset, out);
  } catch (const Error& error) {
    if (error.system_error() == EMFILE || error.system_error() == ENFILE || error.system_error() == ENOMEM) throw;
    return 0;
  }
}

bool SegmentLog::read_cached(LogPosition position, ByteSpan out) {
  try {
    return file_of(position.segment)->read_cached(position.offset, out);
  } catch (const Error&) {
    return false;
  }
}

LogPosition SegmentLog::end() const {
  const Lock lock(mutex_);
  return needs_sync_;
}

SegmentSizes SegmentLog::segments() const {
  const Lock lock(mutex_);
  return segments_;
}

bool SegmentLog::has(uint32_t segment) const {
  const Lock lock(mutex_);
  return segments_.contains(segment);
}

std::optional<LogPosition> SegmentLog::end_of_next(uint32_t segment) const {
  const Lock lock(mutex_);
  const auto found = segments_.lower_bound(segment);
  if (found == segments_.end()) return std::nullopt;
  return LogPosition{found->first, static_cast<uint32_t>(found->second)};
}

void SegmentLog::retire(uint32_t segment, uint64_t max_spare_bytes) {
  std::shared_ptr<File> closing;  // freeing its blocks can take a while, so not under the lock
  {
    const Lock lock(mutex_);
    segments_.erase(segment);
    if (auto node = open_files_.extract(segment)) closing = std::move(node.mapped());
    if ((spare_.size() + 1) * segment_bytes_ <= max_spare_bytes) return spare_.push_back(segment);
  }
  files_.remove(segment_path(directory_, segment));
}

}  // namespace vmroam

// One log for all of a machine's VMs, in numbered segment files.
//
// Invariants:
// - After a crash the log is some prefix of what was appended, and at least all that a sync() covered.
// - Bytes that were appended never change, and a segment's number is never that of an earlier, durable one.
// - After a failed sync nobody knows what is on the disk, so every later append and sync fails too.
//
// One thread at a time may append, roll, prepare and trim. All else is safe on any thread.
#pragma once

#include <atomic>
#include <map>

#include "agent/store/record_batch.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

// Sizes in bytes, by segment number.
using SegmentSizes = std::map<uint32_t, uint64_t>;

// Returns the path of a segment's file.
std::string segment_path(const std::string& directory, uint32_t segment);

class SegmentLog {
 public:
  // Opens the log. `segments` must be durable, and the last one is appended to. A new segment begins once one has
  // `segment_bytes`.
  SegmentLog(FileSystem& files, std::string directory, RecordCodec codec, SegmentSizes segments,
             uint64_t segment_bytes);

  // These write records to the file, and the first says where they begin. They are durable only after a sync().
  LogPosition append(RecordBatch& batch);
  void append(const RecordHeader& header, ByteView data);
  // Starts a new segment.
  void roll();
  // Fills the space ahead of the log with zeroes, if the log is being synced in many small steps. Writing over bytes
  // that a file has costs no new pages and, at a sync, no commit of the file system. For the same reason, a segment
  // that is retired becomes a later one.
  void prepare_ahead();
  // Gives back the space that was filled ahead, and removes the spare segments.
  void trim();

  // Makes durable all that was appended. Returns false if that was nothing new.
  bool sync();
  // Has the disk begin to take the last segment that has filled up, once.
  void write_behind();

  // Reads into `out`, and returns how much it could read. It throws only for want of memory or descriptors, which is no
  // damage.
  size_t read(LogPosition position, ByteSpan out);
  // Fills `out` if it can without waiting, and otherwise returns false at once.
  bool read_cached(LogPosition position, ByteSpan out);

  // Returns the position after the last record that is not of type `synced`. A sync() makes all before it durable.
  LogPosition end() const;
  SegmentSizes segments() const;
  bool has(uint32_t segment) const;
  // Returns the end of the first segment whose number is `segment` or higher, if there is one.
  std::optional<LogPosition> end_of_next(uint32_t segment) const;
  // Returns the bytes that this process has appended.
  uint64_t appended_bytes() const { return appended_bytes_; }
  // Removes a segment, which no durable index may name. Its file is kept for reuse if the spare ones then take no more
  // than `max_spare_bytes`.
  void retire(uint32_t segment, uint64_t max_spare_bytes);
  const RecordCodec& codec() const { return codec_; }

 private:
  std::shared_ptr<File> file_of(uint32_t segment) EXCLUDES(mutex_);
  void check_health() const REQUIRES(mutex_);
  // Returns `end_` to the appender, which needs no lock to read it because nobody else changes it.
  LogPosition append_position() const NO_THREAD_SAFETY_ANALYSIS { return end_; }

  FileSystem& files_;
  const std::string directory_;
  const RecordCodec codec_;
  const uint64_t segment_bytes_;
  std::atomic<uint64_t> appended_bytes_ = 0;

  // Only the appender uses these.
  std::shared_ptr<File> active_;
  uint64_t prepared_bytes_ = 0;  // This is the size of its file, if that is beyond the end.
  LogPosition last_prepared_;
  uint64_t small_syncs_ = 0;  // It counts since the last trim.

  Mutex sync_mutex_ ACQUIRED_BEFORE(mutex_);  // One sync runs at a time, so those who waited find their work done.
  mutable Mutex mutex_;
  LogPosition end_ GUARDED_BY(mutex_);
  LogPosition needs_sync_ GUARDED_BY(mutex_);  // This is what end() returns.
  LogPosition synced_ GUARDED_BY(mutex_);
  SegmentSizes segments_ GUARDED_BY(mutex_);
  std::vector<uint32_t> spare_ GUARDED_BY(mutex_);
  std::vector<std::shared_ptr<File>> unsynced_files_ GUARDED_BY(mutex_);
  std::weak_ptr<File> filled_ GUARDED_BY(mutex_);
  bool directory_unsynced_ GUARDED_BY(mutex_) = false;
  std::map<uint32_t, std::shared_ptr<File>> open_files_ GUARDED_BY(mutex_);
  Outcome failure_ GUARDED_BY(mutex_);
};

}  // namespace vmroam

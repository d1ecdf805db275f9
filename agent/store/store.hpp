// The blocks and checkpoints of all VMs on this machine's disk. It knows nothing of peers. Safe on any thread.
//
// - Every change is one record of one log, so changes become durable in the order in which they were made. A change
//   that has returned survives the death of the process, and after sync() also a power cut.
// - Data is named by version and sector. Filling in an old version can never disturb a newer one.
// - Data stays for as long as a head or a checkpoint uses it. A checkpoint counts while it is pinned and, once it has
//   been pinned, for as long as anyone in this process still holds a pointer to it.
// - Saved memory is packed. It is large, and is written and read in order.
// - Data that fails its checksums is set aside by whoever reads it, and is absent from then on, also after a restart.
#pragma once

#include "agent/store/placement.hpp"
#include "agent/store/recovery.hpp"
#include "agent/store/reserve.hpp"
#include "common/os/mutex.hpp"

namespace vmroam {

// What is read: a fixed checkpoint, or, with none, the VM's open head.
struct View {
  VmId vm = VmId::none;
  CheckpointPtr checkpoint;
};

// Whether a read may wait for the disk.
enum class Blocking { cached_only, wait };

enum class ReadResult { done, would_wait, absent };

struct StoreOptions {
  MachineId machine = MachineId::none;
  uint64_t salt = 0;  // It must be random, and new at each start.
  WallTime now;
  uint64_t segment_bytes = 32 * kMiB;
  Reserve* reserve = nullptr;   // It may be null, and must outlive the store.
  uint32_t reported_epoch = 0;  // This machine is known to have used this epoch, with this store or an earlier.
  Salvage salvage = Salvage::no;
  Task restart{};  // It is called if the maps can no longer be read; see Index. Without it, whoever needs them fails.
  uint64_t map_cache_bytes = 96 * kMiB;
};

class Store {
 public:
  // Opens or creates the store, and recovers it as recover_store() says. Heads that were open when it last stopped are
  // cut and closed.
  Store(FileSystem& files, const std::string& directory, const StoreOptions& options);

  // Opens a head on the VM's latest checkpoint. It must have no head yet. A new VM has no checkpoint, and only it gives
  // a layout. However long its lineage grows, the writers in `remembered` stay in it.
  void open_head(VmId vm, const TermRank& term, const std::optional<Layout>& layout = std::nullopt,
                 const std::set<Writer>& remembered = {});
  // These write data, which must fill the ranges in turn, or zeroes to the head. Like the next three, they throw
  // ESHUTDOWN if no head is open. A write of data throws ENOSPC while the disk is full.
  void write(VmId vm, SectorRange range, ByteView data) { write(vm, std::span(&range, 1), data); }
  void write(VmId vm, std::span<const SectorRange> ranges, ByteView data);
  void zero(VmId vm, SectorRange range);
  // Returns the head's layout.
  Layout head_layout(VmId vm) const;
  // Changes the head's layout. What its volumes give up is zeroed. `change` runs under a lock, and must not change the
  // store.
  void change_layout(VmId vm, const std::function<void(Layout&)>& change);
  // Adds or replaces a small volume of the head together with its data, with no cut in between.
  void put_volume(VmId vm, const std::string& name, VolumeKind kind, ByteView data);
  // These pin the head as the latest checkpoint if anything has changed, and return the latest. The second also closes
  // the head. Without a head they change nothing.
  CheckpointPtr cut(VmId vm, WallTime time) { return cut(vm, time, false); }
  CheckpointPtr close_head(VmId vm, WallTime time) { return cut(vm, time, true); }
  bool has_head(VmId vm) const;
  // Returns whether the head has changed since the last cut.
  bool is_dirty(VmId vm) const;
  // Returns whether this store made the checkpoint, and not another machine, or a store that this machine had before.
  bool wrote(const CheckpointId& id) const;
  // Returns a copy of the head if it is dirty, or else the latest checkpoint, or null. A head's copy keeps no data
  // alive.
  CheckpointPtr current(VmId vm) const;

  // Makes a new latest checkpoint with the map of `source`: a restore, or a new VM's first. The VM must have no head.
  // Throws unless `source` is pinned.
  CheckpointPtr copy_checkpoint(VmId vm, const TermRank& term, const Checkpoint& source, const Layout& layout,
                                WallTime time);
  // Sets a pin; a null checkpoint unpins. The latest pin must not be set while a head is open.
  void pin(VmId vm, const std::string& name, const CheckpointPtr& checkpoint);
  // Returns the checkpoint of a pin, or null.
  CheckpointPtr pinned(VmId vm, const std::string& name) const;
  Pins pins(VmId vm) const;
  // Returns the checkpoints of all the VM's pins.
  std::vector<CheckpointPtr> checkpoints(VmId vm) const;
  std::vector<VmId> vms() const;
  // Forgets a VM's head and pins. Compaction then frees the data that nothing else uses.
  void drop(VmId vm);

  // Reads `range` into `out`, which must be of its size, and is meaningful only if the result is `done`. What was never
  // written reads as zeroes. Like the next two, it throws ESHUTDOWN for the view of a head that is closed.
  ReadResult read(const View& view, SectorRange range, ByteSpan out, Blocking blocking);
  // Returns about the first `limit` extents of `range`, with no gaps: what was never written is given as zeroes.
  std::vector<Extent> extents(const View& view, SectorRange range, size_t limit) const;
  // Returns the pieces of data in `range` that are not here. It stops after the extent that brings them to `limit`.
  std::vector<Piece> absent(const View& view, SectorRange range, size_t limit = SIZE_MAX) const;
  // Returns the parts of `pieces` that are not here.
  std::vector<Piece> absent(const std::vector<Piece>& pieces) const;
  // Appends to `data` what is here and intact of `wanted`, and says what that was.
  std::vector<Piece> read_pieces(const std::vector<Piece>& wanted, Bytes& data);
  // Stores the data of versions that were made elsewhere. `data` is that of the pieces, in order.
  void fill(const std::vector<Piece>& pieces, ByteView data);

  // Drops data that is still in use here. Call it only for what is known to be safe elsewhere. It is not logged, so
  // after a crash the data may be back.
  void evict(const std::vector<Piece>& pieces);
  // Returns a copy of the map of what is here, including what compaction has yet to find unused.
  ContentMap content() const;
  // Returns a copy of the map of what has been set aside as damaged.
  ContentMap damaged() const;
  // Reads those of `pieces` that are here, and sets aside and returns what is damaged.
  std::vector<Piece> check(const std::vector<Piece>& pieces);
  // Reads what has been set aside, and takes back and returns what is good after all.
  std::vector<Piece> reread_damaged();
  // Returns what opening the store found and mended.
  const Findings& findings() const { return findings_; }
  // Returns whether it was salvaged, and went back to before a hole in its log.
  bool has_lost_writes() const { return has_lost_writes_; }
  // Returns, for each VM whose last writes a salvage cut off, its latest checkpoint with the surviving writes on top.
  const std::map<VmId, CheckpointPtr>& salvaged() const { return salvaged_; }

  // These report on the reserve. Without one, the disk is never full.
  uint64_t free_bytes() const { return reserve_ != nullptr ? reserve_->free_bytes() : UINT64_MAX; }
  bool is_full() const { return reserve_ != nullptr && reserve_->is_spent(); }

  // Makes all changes so far durable. Callers that overlap share one sync. If it fails, the store takes no more
  // changes.
  void sync();
  // Returns a count of changes, which leaves out those that compaction makes.
  uint64_t changes() const { return changes_; }
  // Sets what is called when a clean head becomes dirty, or its layout changes. It runs on the writer's thread under a
  // lock, and must not change the store. Set it before opening any head.
  void on_dirty(std::function<void(VmId)> listener) { on_dirty_ = std::move(listener); }
  // Sets what is called, on the reader's thread, with what has just been set aside. Set it before other threads use the
  // store.
  void on_damage(std::function<void(const std::vector<Piece>&)> listener) { on_damage_ = std::move(listener); }
  // Returns the log, for reading only.
  SegmentLog& log() { return log_; }

 private:
  friend class Compactor;
  friend class Indexer;
  friend class Sweeper;

  // The checkpoints that have been pinned. Each keeps its data for as long as it lives.
  using Tracked = std::vector<std::weak_ptr<const Checkpoint>>;

  Store(FileSystem& files, const std::string& directory, const StoreOptions& options, RecoveredStore recovered);

  // These give the state to a holder of `append_mutex_`. The analysis cannot express that either lock will do.
  const StoreState& stable_state() const REQUIRES(append_mutex_) NO_THREAD_SAFETY_ANALYSIS { return state_; }
  const Tracked& stable_tracked() const REQUIRES(append_mutex_) NO_THREAD_SAFETY_ANALYSIS { return tracked_; }
  // Every change of the state goes through this, so that the analysis asks for both locks.
  StoreState& mutable_state() REQUIRES(append_mutex_, state_mutex_) { return state_; }

  // Only the constructor calls these two. It needs no lock, since no other thread has the store yet.
  void rename_head(VmId vm) REQUIRES(append_mutex_, state_mutex_);
  void salvage_writes(const RecoveredStore& recovered, WallTime now);

  Writer next_writer() const REQUIRES(append_mutex_) {
    return {machine_, std::max(stable_state().last_epoch + 1, first_epoch_)};
  }
  std::vector<Piece> set_aside(const std::vector<Placed>& damaged) EXCLUDES(append_mutex_, state_mutex_);
  CheckpointPtr cut(VmId vm, WallTime time, bool close) EXCLUDES(append_mutex_, state_mutex_);
  Checkpoint successor(VmId vm, const TermRank& term, uint64_t after_sequence, const std::set<Writer>& remembered) const
      REQUIRES(append_mutex_) EXCLUDES(state_mutex_);
  void add_data(const Task& append) REQUIRES(append_mutex_);
  void mark_synced() REQUIRES(append_mutex_);
  void log_change(VmId vm, const std::string& change) REQUIRES(append_mutex_);
  uint64_t log_pin(VmId vm, const std::string& name, const CheckpointPtr& checkpoint) REQUIRES(append_mutex_)
      EXCLUDES(state_mutex_);
  std::vector<bool> find_memory(VmId vm, const std::vector<Piece>& pieces) const EXCLUDES(state_mutex_);
  BlockBatches batches_of(RecordType type, VmId vm, const std::vector<Piece>& pieces, ByteView data) const;
  void append_blocks(BlockBatches& batches, const Version& version = {}) REQUIRES(append_mutex_) EXCLUDES(state_mutex_);
  void append_fill(const std::vector<Piece>& pieces, ByteView data) REQUIRES(append_mutex_) EXCLUDES(state_mutex_);
  void write_head(VmId vm, BlockBatches& batches, bool is_data) REQUIRES(append_mutex_) EXCLUDES(state_mutex_);
  void amend(VmId vm, const Layout& layout) REQUIRES(append_mutex_) EXCLUDES(state_mutex_);
  void track(const CheckpointPtr& checkpoint) REQUIRES(append_mutex_, state_mutex_);
  const Checkpoint& head_of(VmId vm) const REQUIRES_SHARED(state_mutex_);
  const ExtentMap& map_of(const View& view) const REQUIRES_SHARED(state_mutex_);
  bool locate(const View& view, SectorRange range, std::vector<Placed>& placed) const EXCLUDES(state_mutex_);
  std::vector<Placed> locate(const std::vector<Piece>& pieces) const EXCLUDES(state_mutex_);

  FileSystem& files_;
  const std::string directory_;
  const MachineId machine_;
  const uint32_t first_epoch_;
  const uint64_t salt_;
  Reserve* const reserve_;
  const std::unique_ptr<Index> index_;
  const LogPosition indexed_at_start_;
  const std::optional<LogPosition> log_image_at_start_;
  Tidiness tidiness_;  // Only the housekeeping's thread uses it.
  const Findings findings_;
  const bool has_lost_writes_;
  std::map<VmId, CheckpointPtr> salvaged_;
  SegmentLog log_;
  std::function<void(VmId)> on_dirty_;
  std::function<void(const std::vector<Piece>&)> on_damage_;
  std::atomic<uint64_t> changes_ = 0;

  // Whoever changes `state_` holds both locks; a reader needs either. The first is held across file writes, and by
  // whoever appends to `log_`. The second is never held across a file write.
  mutable Mutex append_mutex_ ACQUIRED_BEFORE(state_mutex_);
  mutable SharedMutex state_mutex_;
  StoreState state_ GUARDED_BY(state_mutex_);
  Tracked tracked_ GUARDED_BY(state_mutex_);
  uint64_t checkpoints_ended_ GUARDED_BY(state_mutex_) = 0;
};

}  // namespace vmroam

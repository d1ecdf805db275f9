// Opening the store.
#include "agent/store/store.hpp"
#include "agent/store/stored.pb.h"
#include "common/log.hpp"
#include "common/wire/codec.hpp"

namespace vmroam {
namespace {

constexpr int64_t kEpochSpread = 1 << 24;
// More than a machine is likely to have gone through without anybody's hearing of it.
constexpr int64_t kUnreportedEpochs = 1 << 22;
constexpr int64_t kLongestEpochLeap = 1 << 18;

// The log's own count is what keeps epochs apart. The rest is for a store that was restored or begun anew: the reports
// if they tell of earlier epochs, and otherwise the clock and, since that may repeat itself, the store's salt.
uint32_t lowest_epoch(const StoreOptions& options, const StoreImage& image) {
  const int64_t by_reports =
      options.reported_epoch > image.state.last_epoch ? options.reported_epoch + kUnreportedEpochs : 0;
  const int64_t by_clock = std::clamp<int64_t>(options.now.time_since_epoch() / 1s, 0, UINT32_MAX - (1 << 28)) +
                           static_cast<int64_t>(image.salt % kEpochSpread);
  return static_cast<uint32_t>(std::min<int64_t>(std::max(by_reports, by_clock), UINT32_MAX - kEpochSpread));
}

// Two copies of one store must not use the same epoch, so each start leaps at random. The leaps shrink with what is
// left, which so lasts for about a hundred thousand starts.
uint32_t first_epoch(const StoreOptions& options, const StoreImage& image) {
  const uint32_t last = std::max(lowest_epoch(options, image), image.state.last_epoch);
  const auto longest = std::clamp<uint64_t>((UINT32_MAX - last) / 8192, 1, kLongestEpochLeap);
  return last + 1 + static_cast<uint32_t>(options.salt % longest);
}

StoreImage fresh_image(const StoreOptions& options) {
  StoreImage image;
  image.salt = options.salt;
  image.state.born_at_epoch = image.state.last_epoch = lowest_epoch(options, image);
  return image;
}

// With zeroes for those that are damaged.
Bytes blocks_of(SegmentLog& log, const FoundRecord& record) {
  const FrameSpan span(record.location(), record.header.range);
  Bytes frames(span.bytes);
  log.read(span.position, frames);
  Bytes data(record.header.range.bytes());
  std::vector<SectorRange> damaged;
  log.codec().unframe(span, frames, record.header.range, data, damaged);
  return data;
}

}  // namespace

Store::Store(FileSystem& files, const std::string& directory, const StoreOptions& options)
    : Store(files, directory, options,
            recover_store(files, directory, fresh_image(options), options.salvage, options.map_cache_bytes)) {}

Store::Store(FileSystem& files, const std::string& directory, const StoreOptions& options, RecoveredStore recovered)
    : files_(files),
      directory_(directory),
      machine_(options.machine),
      first_epoch_(first_epoch(options, recovered.image)),
      salt_(recovered.image.salt),
      reserve_(options.reserve),
      index_(std::move(recovered.index)),
      indexed_at_start_(recovered.indexed),
      log_image_at_start_(recovered.image.log_image),
      tidiness_(std::move(recovered.image.tidiness)),
      findings_(recovered.findings),
      has_lost_writes_(recovered.has_lost_writes),
      log_(files, directory, RecordCodec(salt_), std::move(recovered.image.segments), options.segment_bytes),
      state_(std::move(recovered.image.state)) {
  index_->on_giving_up(options.restart);
  for (const std::string& finding : findings_) log::warning("{}", finding);
  reread_damaged();
  check(recovered.unreadable);
  for (const VmId vm : vms()) {
    for (const auto& [name, checkpoint] : pins(vm)) track(checkpoint);
    if (is_dirty(vm)) rename_head(vm);
    if (has_head(vm)) close_head(vm, options.now);
  }
  drop(VmId::none);  // what an interrupted salvage has left
  salvage_writes(recovered, options.now);
  log_.sync();
  if (log_.end() != indexed_at_start_) mark_synced();
}

// This may be a copy of a store whose head went on, and was cut with other data under the same version.
void Store::rename_head(VmId vm) {
  const CheckpointId id{next_writer(), head_of(vm).id.sequence};
  stored::Change change;
  encode(id, change.mutable_rename_head());
  log_change(vm, change.SerializeAsString());
  mutable_state().rename_head(vm, id);
}

// They are written anew, under a VM of no name, since what they make up is no checkpoint that ever was.
void Store::salvage_writes(const RecoveredStore& recovered, WallTime now) {
  std::map<VmId, std::vector<const FoundRecord*>> writes;
  for (const auto& [vm, head] : recovered.broken_heads) writes[vm];
  for (const FoundRecord& record : recovered.writes_behind_hole) writes[record.header.vm].push_back(&record);
  for (const auto& [vm, records] : writes) {
    const CheckpointPtr latest = pinned(vm, kLatestPin);
    const Checkpoint* head = recovered.broken_heads.contains(vm) ? &recovered.broken_heads.at(vm) : latest.get();
    if (head == nullptr) continue;  // even its layout has gone
    const VmId draft = VmId::none;
    pin(draft, kLatestPin, latest);
    open_head(draft, head->manifest->term, latest ? std::nullopt : std::optional(head->layout()));
    head->map.visit_newer(mark_of(latest).id.sequence, kEverywhere, [&](const Extent& extent) {
      zero(draft, extent.range);
      for_each_aligned(has_data(extent.value) ? extent.range : SectorRange(), kMaxRecordSectors, [&](SectorRange part) {
        Bytes data;
        size_t offset = 0;
        for (const Piece& piece : read_pieces({{extent.value, part}}, data))
          write(draft, piece.range,
                ByteView(data).subspan(std::exchange(offset, offset + piece.range.bytes()), piece.range.bytes()));
      });
    });
    for (const FoundRecord* record : records) {
      const SectorRange range = record->header.range;
      record->header.has_blocks() ? write(draft, range, blocks_of(log_, *record)) : zero(draft, range);
    }
    // Saved memory belongs to an instant, which this is not.
    change_layout(draft, [&](Layout& layout) {
      layout = head->layout();
      std::erase_if(layout.volumes, [](const Volume& volume) { return volume.kind == VolumeKind::memory; });
    });
    salvaged_[vm] = close_head(draft, now);
    drop(draft);
  }
}

}  // namespace vmroam

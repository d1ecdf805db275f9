#include "agent/store/indexer.hpp"

#include "agent/store/log_image.hpp"
#include "common/log.hpp"
#include "common/units.hpp"

namespace vmroam {
namespace {

// About what an entry takes in an image.
constexpr uint64_t kImageBytesPerEntry = 16;
// And what it takes there and in a new index together.
constexpr uint64_t kUpgradeBytesPerEntry = 64;
// An image is written to free segments only if they are so many times its size.
constexpr uint64_t kLeastGain = 4;
// Making the index from the log reads all since the last image, which is at most so many times the image's size.
constexpr uint64_t kMostTailPerImage = 128;
// While the disk is quiet, the index is saved once it is behind by this share of what it may be.
constexpr uint64_t kQuietShare = 16;

}  // namespace

Indexer::Indexer(Store& store, RetentionLimits limits)
    : store_(store), limits_(limits), indexed_(store.indexed_at_start_), log_image_(store.log_image_at_start_) {
  for (const auto& [segment, size] : store.log_.segments()) {
    if (segment >= indexed_.segment)
      inherited_bytes_ += size - (segment == indexed_.segment ? std::min<uint64_t>(size, indexed_.offset) : 0);
  }
}

uint64_t Indexer::logged_bytes() const { return inherited_bytes_ + store_.log_.appended_bytes(); }

bool Indexer::is_due(bool quiet) const {
  SharedLock lock(store_.state_mutex_);
  const uint64_t edits = store_.state_.edits - indexed_at_edits_;
  lock.unlock();
  const uint64_t share = quiet ? kQuietShare : 1;
  return lacks_log_image() || edits > limits_.unindexed_edits / share ||
         logged_bytes() - indexed_at_bytes_ > limits_.log_tail_bytes / share;
}

void Indexer::write_image(StoreImage& image) {
  image.log_image = image.position;
  const Outcome error = attempt([&] {
    write_log_image(image, [&](const RecordHeader& header, ByteView data) {
      const Lock appending(store_.append_mutex_);
      store_.add_data([&] { store_.log_.append(header, data); });
    });
  });
  // On a full disk, giving space back comes first.
  if (error && error->system_error() != ENOSPC && error->system_error() != EDQUOT) throw Error(*error);
  if (error) image.log_image.reset();
}

// An upgrade that ran out of room would keep what it had taken, and that is needed for the changes that free space.
void Indexer::require_room_for_upgrade() const {
  const uint64_t needed = store_.index_->is_old() ? kUpgradeBytesPerEntry * store_.content().size() : 0;
  if (needed <= store_.free_bytes()) return;
  throw Error(
      Failure::failed,
      fmt::format("upgrading {} takes about {}, and no space comes back until then. Free that much on its disk.",
                  store_.index_->path(), format_size(needed)),
      ENOSPC);
}

void Indexer::save(uint64_t max_spare_bytes) {
  require_room_for_upgrade();
  Lock appending(store_.append_mutex_);
  // The beginning of the last segment may be damaged, or of version 1, and then does not give the salt.
  if (lacks_log_image()) store_.log_.roll();
  StoreImage image{store_.salt_,          store_.log_.end(), store_.log_.segments(),
                   store_.stable_state(), log_image_,        store_.tidiness_};
  const uint64_t logged = logged_bytes();
  appending.unlock();
  if (image.position.segment != 0) image.segments[image.position.segment] = image.position.offset;

  SegmentUsage::LiveBytes live = usage_.of(image.state.content);
  live.merge(SegmentUsage().of(image.state.damaged));
  const uint32_t first_needed = log_image_.value_or(LogPosition()).segment;
  std::vector<uint32_t> unused;
  uint64_t tail_bytes = 0;
  uint64_t unused_tail_bytes = 0;
  for (const auto& [segment, size] : image.segments) {
    const bool is_unused = segment < image.position.segment && !live.contains(segment);
    if (is_unused) unused.push_back(segment);
    if (segment < first_needed) continue;
    tail_bytes += size;
    unused_tail_bytes += is_unused ? size : 0;
  }
  const uint64_t image_bytes = kImageBytesPerEntry * image.state.content.size();
  const bool renews = !log_image_ || unused_tail_bytes > (store_.is_full() ? 0 : kLeastGain * image_bytes) ||
                      tail_bytes > std::max(kLeastGain * limits_.log_tail_bytes, kMostTailPerImage * image_bytes);
  if (!renews) std::erase_if(unused, [&](uint32_t segment) { return segment >= first_needed; });
  for (const uint32_t segment : unused) image.segments.erase(segment);
  if (renews) write_image(image);

  store_.sync();
  const auto mending = [&](const Task& work) {
    if (const Outcome damage = find_damage_in(work)) {
      store_.index_->replace();
      log::warning("{}; it is being made again", damage->what());
      store_.index_->save(image);
    }
  };
  // Its old pages may be all the room that there is for new ones.
  if (store_.is_full()) attempt([&] { store_.index_->collect(true); });
  mending([&] { store_.index_->save(image); });
  indexed_ = image.position;
  indexed_at_bytes_ = logged;
  indexed_at_edits_ = image.state.edits;
  log_image_ = image.log_image;
  for (const uint32_t segment : unused) store_.log_.retire(segment, max_spare_bytes);
  mending([&] { store_.index_->collect(false); });
}

Findings Indexer::check() {
  Findings findings;
  if (log_image_ &&
      !log_is_sound(store_.files_, store_.directory_, store_.log_.codec(), *log_image_, store_.log_.end())) {
    findings.insert("a record of the store's log was damaged, and what it held has been written again.");
    log_image_.reset();
  }
  if (find_damage_in([&] { store_.index_->check(); })) {
    require_room_for_upgrade();
    // The log may be about to stand in for the index.
    if (!log_image_) attempt([&] { save(); });
    findings.insert(fmt::format("{} was damaged, and has been made again.", store_.index_->path()));
    store_.index_->replace();
  }
  for (const std::string& finding : findings) log::warning("{}", finding);
  if (!findings.empty()) save();
  return findings;
}

}  // namespace vmroam

#include "agent/store/indexer.hpp"

#include "agent/store/log_image.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

// About what an entry takes in an image.
constexpr uint64_t kImageBytesPerEntry = 16;
// An image is written to free segments only if they are so many times its size.
constexpr uint64_t kLeastGain = 4;
// Making the index from the log reads all since the last image, which is at most so many times the index's own tail.
constexpr uint64_t kTailsPerImage = 4;

}  // namespace

std::map<uint32_t, uint64_t> live_bytes_by_segment(const ContentMap& content) {
  std::map<uint32_t, uint64_t> live;
  content.visit_all([&](const ContentMap::Entry& entry) {
    const Location& at = entry.value;
    live[at.frames.segment] +=
        sizeof(RecordHeader) + (at.packed_bytes == 0
                                    ? framed_bytes(entry.range)
                                    : at.packed_bytes * entry.range.sectors() / std::max<Sector>(at.record_sectors, 1));
  });
  return live;
}

Indexer::Indexer(Store& store, RetentionLimits limits)
    : store_(store), limits_(limits), indexed_(store.indexed_at_start_), log_image_(store.log_image_at_start_) {
  for (const auto& [segment, size] : store.log_.segments()) {
    if (segment >= indexed_.segment)
      inherited_bytes_ += size - (segment == indexed_.segment ? std::min<uint64_t>(size, indexed_.offset) : 0);
  }
}

uint64_t Indexer::logged_bytes() const { return inherited_bytes_ + store_.log_.appended_bytes(); }

bool Indexer::is_due(bool quiet) const {
  return lacks_log_image() || (quiet && store_.log_.end() != indexed_) ||
         logged_bytes() - indexed_at_bytes_ > limits_.log_tail_bytes(index_entries_);
}

void Indexer::write_image(StoreImage& image) {
  image.log_image = image.position;
  const Outcome error = attempt([&] {
    write_log_image(image, [&](const RecordHeader& header, ByteView data) {
      const Lock appending(store_.append_mutex_);
      store_.add_data([&] {
        store_.log_.stage(header, data);
        store_.log_.commit();
      });
    });
  });
  // On a full disk, giving space back comes first.
  if (error && error->system_error() != ENOSPC && error->system_error() != EDQUOT) throw Error(*error);
  if (error) image.log_image.reset();
}

void Indexer::save(uint64_t max_spare_bytes) {
  Lock appending(store_.append_mutex_);
  // The beginning of the last segment may be damaged, or of version 1, and then does not give the salt.
  if (lacks_log_image()) store_.log_.roll();
  StoreImage image{store_.salt_, store_.log_.end(), store_.log_.segments(), store_.stable_state(), log_image_};
  const uint64_t logged = logged_bytes();
  appending.unlock();
  if (image.position.segment != 0) image.segments[image.position.segment] = image.position.offset;

  std::map<uint32_t, uint64_t> live = live_bytes_by_segment(image.state.content);
  live.merge(live_bytes_by_segment(image.state.damaged));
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
  index_entries_ = image.state.content.size();
  const uint64_t least_gain = store_.is_full() ? 0 : kLeastGain * kImageBytesPerEntry * index_entries_;
  const bool renews = !log_image_ || unused_tail_bytes > least_gain ||
                      tail_bytes > kTailsPerImage * limits_.log_tail_bytes(index_entries_);
  if (!renews) std::erase_if(unused, [&](uint32_t segment) { return segment >= first_needed; });
  for (const uint32_t segment : unused) image.segments.erase(segment);
  if (renews) write_image(image);

  store_.sync();
  if (const Outcome damage = find_damage_in([&] { store_.index_->save(image); })) {
    log::warning("{}; it is being made again", damage->what());
    store_.index_->put_aside();
    store_.index_->save(image);
  }
  indexed_ = image.position;
  indexed_at_bytes_ = logged;
  log_image_ = image.log_image;
  for (const uint32_t segment : unused) store_.log_.retire(segment, max_spare_bytes);
}

Findings Indexer::check() {
  Findings findings;
  if (log_image_ &&
      !log_is_sound(store_.files_, store_.directory_, store_.log_.codec(), *log_image_, store_.log_.end())) {
    findings.insert("a record of the store's log was damaged, and what it held has been written again.");
    log_image_.reset();
  }
  if (find_damage_in([&] { store_.index_->check(); })) {
    findings.insert(fmt::format("{} was damaged, and has been made again.", store_.index_->path()));
    store_.index_->put_aside();
  }
  for (const std::string& finding : findings) log::warning("{}", finding);
  if (!findings.empty()) save();
  return findings;
}

}  // namespace vmroam

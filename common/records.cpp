#include "common/records.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {

std::vector<std::pair<LabelId, Label>> VmRecord::live_labels() const {
  std::vector<std::pair<LabelId, Label>> live;
  for (const auto& entry : labels) {
    if (!entry.second.deleted) live.emplace_back(entry);
  }
  std::ranges::stable_sort(live, {},
                           [](const auto& entry) { return std::pair(entry.second.mark.time, entry.second.mark.id); });
  std::set<std::string> names;
  for (auto& [label_id, label] : live) {
    if (!names.insert(label.name).second)
      label.name = fmt::format("{}-{:06x}", label.name.substr(0, kMaxNameLength - 7), number(label_id) >> 40);
  }
  return live;
}

void VmRecord::merge_in(const VmRecord& other) {
  if (other.term.rank > term.rank) term = other.term;
  // Version 0.1.0 passes a term on without it.
  if (other.term.rank == term.rank && other.term.primary == term.primary) term.store_lost |= other.term.store_lost;
  deleted = deleted || other.deleted;
  settings = std::max(settings, other.settings);
  reservation = std::max(reservation, other.reservation);
  for (const auto& [label_id, theirs] : other.labels) {
    Label& ours = labels[label_id];
    if (theirs.mark.newer_than(ours.mark)) ours = theirs;
    if (theirs.mark.id != ours.mark.id) continue;
    ours.deleted = ours.deleted || theirs.deleted;
    ours.holders.insert(theirs.holders.begin(), theirs.holders.end());
    if (ours.deleted) ours.holders.clear();
  }
  if (deleted) labels.clear();
}

}  // namespace vmroam

#include "common/model/records.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {

void LabelIds::add(LabelId first, LabelId last) {
  const auto touch = [](LabelId end, LabelId start) { return end >= start || number(end) + 1 == number(start); };
  auto run = runs_.upper_bound(first);
  if (run != runs_.begin() && touch(std::prev(run)->second, first)) first = (--run)->first;
  for (; run != runs_.end() && touch(last, run->first); run = runs_.erase(run)) last = std::max(last, run->second);
  runs_[first] = last;
  if (runs_.size() > kMaxForgottenRuns) runs_.erase(runs_.begin());
}

bool LabelIds::contains(LabelId id) const {
  const auto next = runs_.upper_bound(id);
  return next != runs_.begin() && std::prev(next)->second >= id;
}

void VmRecord::forget_old_snapshots() {
  std::vector<std::pair<WallTime, LabelId>> gone;
  for (const auto& [label_id, label] : labels) {
    if (label.deleted && !label.is_branch) gone.emplace_back(label.mark.time, label_id);
  }
  std::ranges::sort(gone);
  gone.resize(gone.size() - std::min(gone.size(), kDeletedSnapshotsListed));
  for (const auto& [time, label_id] : gone) {
    forgotten.add(label_id, label_id);
    labels.erase(label_id);
  }
}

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
  // A machine whose data was restored or copied can make a second term of one rank.
  const auto order = [](const Term& each) {
    return std::tuple(each.rank, each.base.sequence, each.base.writer, each.primary);
  };
  if (order(other.term) > order(term)) term = other.term;
  // Version 0.1.0 passes a term on without it.
  if (order(other.term) == order(term)) term.store_lost |= other.term.store_lost;
  // `vmctl repair` makes up a record, with no time, for a VM that it finds only in the store.
  const auto naming = [](const VmRecord& each) {
    return std::tuple(each.name_stamp, each.name_stamp == 0 && each.created != WallTime(),
                      each.name_stamp == 0 ? "" : each.name);
  };
  if (naming(other) > naming(*this)) std::tie(name, name_stamp) = std::tie(other.name, other.name_stamp);
  if (created == WallTime()) created = other.created;
  kept_until = std::max(kept_until, other.kept_until);
  purged = purged || other.purged;
  for (const auto& [first, last] : other.forgotten.runs()) forgotten.add(first, last);
  deleted = deleted || other.deleted;
  settings = std::max(settings, other.settings);
  reservation = std::max(reservation, other.reservation);
  for (const auto& [label_id, theirs] : other.labels) {
    Label& ours = labels[label_id];
    if (theirs.mark.newer_than(ours.mark)) ours = theirs;
    if (theirs.mark.id != ours.mark.id) continue;
    ours.deleted = ours.deleted || theirs.deleted;
    ours.is_new = ours.is_new && theirs.is_new;
    ours.absorbed = ours.absorbed || theirs.absorbed;
    ours.holders.insert(theirs.holders.begin(), theirs.holders.end());
    if (ours.deleted) ours.holders.clear();
  }
  std::erase_if(labels, [&](const auto& entry) { return forgotten.contains(entry.first); });
  if (!deleted || can_be_undeleted()) return;
  labels.clear();
  forgotten = {};
}

}  // namespace vmroam

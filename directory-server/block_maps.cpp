#include "directory-server/block_maps.hpp"

#include "common/log.hpp"

namespace vmroam {
namespace {

constexpr Duration kMinRoundGap = 100ms;

}  // namespace

BlockMaps::BlockMaps(Loop& loop, FileSystem& files, const std::string& path, Catalog& catalog, Mesh& mesh)
    : loop_(loop),
      catalog_(catalog),
      file_(files, path),
      exchange_(
          loop, mesh, catalog,
          [this](VmId vm, MapPurpose purpose, const CheckpointId&) {
            return purpose == MapPurpose::follow ? latest(vm) : nullptr;
          },
          [](VmId) { return std::vector<CheckpointPtr>(); }),
      timer_(loop, [this] { step(); }) {
  catalog.changed.connect([this](const RecordKey& key, MachineId) {
    // The command that made a new VM is waiting.
    key.kind == RecordKey::Kind::report && !offered_.contains(key.vm) ? timer_.soon() : timer_.at(next_round_);
  });
  mesh.session_changed.connect([this](MachineId) {
    next_save_ = {};
    timer_.at(next_round_);
  });
  load();
}

// Ten million extents take seconds, and neither joining nor relaying needs them.
void BlockMaps::load() {
  is_file_busy_ = true;
  const auto loaded = std::make_shared<Checkpoints>();
  loop_.offload(
      Loop::Urgency::background, [this, loaded] { *loaded = file_.load(); },
      [this, loaded](const Outcome& error) {
        if (error) log::warning("{}", error->what());
        is_file_busy_ = false;
        fetched_ = saved_ = *loaded;
        offer(saved_, 0s);
      });
}

CheckpointPtr BlockMaps::latest(VmId vm) const {
  const auto found = offered_.find(vm);
  return found == offered_.end() ? nullptr : found->second;
}

void BlockMaps::finish() {
  if (!is_file_busy_ && fetched_ != saved_) attempt([&] { file_.save(fetched_); });
}

// A guest writes all day, and each of its checkpoints is soon out of date.
bool BlockMaps::can_save_later() const {
  return loop_.now() < next_save_ && fetched_.size() == saved_.size() &&
         std::ranges::all_of(fetched_, [&](const auto& entry) {
           const auto saved = saved_.find(entry.first);
           return saved != saved_.end() && (saved->second == entry.second || catalog_.is_being_written(entry.first));
         });
}

void BlockMaps::step() {
  if (is_file_busy_) return;
  std::erase_if(fetched_, [&](const auto& entry) { return catalog_.vm(entry.first) == nullptr; });
  if (fetched_ != saved_ && !can_save_later()) return save();
  if (fetched_ != saved_) timer_.at(next_save_);
  if (fetched_ != offered_) return offer(fetched_, kMinRoundGap);
  for (const VmRecord* record : catalog_.vms()) follow(record->id);
}

void BlockMaps::offer(const Checkpoints& checkpoints, Duration pause) {
  next_round_ = loop_.now() + pause;
  timer_.at(next_round_);
  offered_ = checkpoints;
  publish();
}

void BlockMaps::save() {
  is_file_busy_ = true;
  const auto checkpoints = std::make_shared<const Checkpoints>(fetched_);
  loop_.offload(
      Loop::Urgency::background, [this, checkpoints] { file_.save(*checkpoints); },
      [this, checkpoints, began = loop_.now()](const Outcome& error) {
        is_file_busy_ = false;
        if (error) {
          next_round_ = loop_.now() + 5s;
          timer_.at(next_round_);
          return log::warning("{}", error->what());
        }
        saved_ = *checkpoints;
        next_save_ = loop_.now() + Catalog::kProgressSaveGap;
        // However busy the guests are, this stays a light server.
        offer(saved_, std::clamp<Duration>(20 * (loop_.now() - began), kMinRoundGap, 2s));
      });
}

void BlockMaps::follow(VmId vm) {
  const MachineId peer = exchange_.best_to_follow(vm, mark_of(latest(vm)));
  if (peer == MachineId::none || !following_.insert(vm).second) return;
  // A VM that is new to us may be a clone of another.
  std::vector<CheckpointPtr> bases;
  for (const auto& [other, checkpoint] : offered_) {
    if (other == vm || !offered_.contains(vm)) bases.push_back(checkpoint);
  }
  exchange_.fetch(peer, vm, MapPurpose::follow, bases, [this, vm](const CheckpointPtr& checkpoint) {
    following_.erase(vm);
    const VmRecord* record = catalog_.vm(vm);
    const Mark have = fetched_.contains(vm) ? fetched_.at(vm)->mark() : Mark{};
    if (record == nullptr || !mark_of(checkpoint).belongs_to(record->term) ||
        (have.belongs_to(record->term) && !checkpoint->mark().newer_than(have))) {
      next_round_ = loop_.now() + kMinRoundGap;
      return timer_.at(next_round_);
    }
    fetched_[vm] = checkpoint;
    timer_.soon();
  });
}

void BlockMaps::publish() {
  for (const VmRecord* record : catalog_.vms()) {
    Report report;
    report.vm = record->id;
    report.latest = mark_of(latest(record->id));
    catalog_.publish(report);
  }
}

}  // namespace vmroam

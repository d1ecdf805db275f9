#include "common/link/map_exchange.hpp"

#include "common/hash.hpp"
#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr size_t kMaxExtents = size_t{1} << 28;
constexpr Duration kPageTimeout = 5s;
constexpr Duration kViewGrace = 10s;

uint64_t checksum_of_labels(const VmRecord& record) {
  uint64_t sum = 0;
  for (const auto& [id, label] : record.labels)
    sum += checksum(memory_of(std::array<uint64_t, 3>{number(id), label.mark.id.writer.epoch, label.mark.id.sequence}));
  return sum | 1;
}

}  // namespace

struct MapExchange::Download {
  MachineId peer = MachineId::none;
  VmId vm = VmId::none;
  MapPurpose purpose = MapPurpose::follow;
  std::vector<CheckpointPtr> bases;
  Done done;
  CheckpointId wanted;
  Checkpoint checkpoint;
  Sector next = 0;
  CheckpointId base{};

  // Returns the checkpoint after its last page.
  CheckpointPtr take(const wire::MapPage& page) {
    const CheckpointId id = decode(page.delta().id());
    if (next == 0) {
      const auto named = [&](const CheckpointId& which) {
        const auto found = std::ranges::find(bases, which, &Checkpoint::id);
        return found == bases.end() ? nullptr : *found;
      };
      if (CheckpointPtr known = named(id)) return known;
      base = decode(page.delta().base());
      checkpoint = decode_head(page.delta(), named(base).get());
    }
    if (id != checkpoint.id || decode(page.delta().base()) != base ||
        (page.next_sector() != 0 && page.next_sector() <= next))
      fail("its pages do not fit");
    apply_difference(page.delta(), checkpoint);
    if (checkpoint.map.size() > kMaxExtents) fail("it has more than {} extents", kMaxExtents);
    next = page.next_sector();
    return next == 0 ? std::make_shared<const Checkpoint>(std::move(checkpoint)) : nullptr;
  }
};

MapExchange::MapExchange(Loop& loop, Mesh& mesh, Catalog& catalog, Source source, Kept kept)
    : loop_(loop),
      mesh_(mesh),
      catalog_(catalog),
      source_(std::move(source)),
      kept_(std::move(kept)),
      release_timer_(loop, [this] { release_offers(); }) {
  mesh.handle(wire::Message::kMapRequest, [this](const Incoming& incoming) { serve(incoming); });
  mesh.session_changed.connect([this](MachineId) { release_timer_.soon(); });
  catalog.changed.connect([this](const RecordKey&, MachineId) { release_timer_.after(1s); });
}

void MapExchange::fetch(MachineId peer, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases, Done done,
                        const CheckpointId& wanted) {
  std::erase(bases, nullptr);
  request_page(
      std::make_shared<Download>(Download{peer, vm, purpose, std::move(bases), std::move(done), wanted, {}, 0}));
}

void MapExchange::request_page(const std::shared_ptr<Download>& download) {
  wire::Message message;
  wire::MapRequest& request = *message.mutable_map_request();
  request.set_vm(number(download->vm));
  request.set_purpose(static_cast<wire::MapRequest::Purpose>(download->purpose));
  request.set_takes_cleared(true);
  for (const CheckpointPtr& base : download->bases) encode(base->id, request.add_bases());
  if (const VmRecord* record = catalog_.vm(download->vm)) request.set_labels(checksum_of_labels(*record));
  if (download->wanted) encode(download->wanted, request.mutable_wanted());
  if (download->next != 0) {
    encode(download->checkpoint.id, request.mutable_continues());
    request.set_from_sector(download->next);
  }
  mesh_.request(download->peer, message, kPageTimeout, [this, download](const Reply& reply) {
    CheckpointPtr checkpoint;
    const Outcome error = reply.error ? reply.error : attempt([&] {
      catalog_.merge(reply.message.map_page().records(), download->peer);
      checkpoint = download->take(reply.message.map_page());
    });
    if (error) log::debug("no map from {}: {}", catalog_.name_of(download->peer), error->what());
    if (error || checkpoint) return download->done(checkpoint);
    request_page(download);
  });
}

// A restore builds on none of the asker's maps. But a checkpoint that we keep from before it may, and then the
// difference lies where that one is newer than the base, or unlike the restored one.
std::pair<CheckpointId, CheckpointPtr> MapExchange::choose_base(const wire::MapRequest& request,
                                                                const Checkpoint& checkpoint,
                                                                const CheckpointPtr& previous) const {
  std::vector<CheckpointId> bases;
  for (const wire::CheckpointId& candidate : request.bases()) bases.push_back(decode(candidate));
  std::ranges::stable_sort(bases, std::greater(), &CheckpointId::sequence);
  for (const CheckpointId& base : bases) {
    if (checkpoint.builds_on(base)) return {base, nullptr};
  }
  if (!request.takes_cleared()) return {};
  std::vector<CheckpointPtr> kept = kept_(VmId{request.vm()});
  if (previous) kept.push_back(previous);
  std::ranges::stable_sort(kept, {}, [](const CheckpointPtr& each) { return each->id.sequence; });
  for (const CheckpointId& base : bases) {
    for (const CheckpointPtr& between : kept) {
      if (between->builds_on(base)) return {base, between};
    }
  }
  return {};
}

void MapExchange::serve(const Incoming& incoming) {
  const wire::MapRequest& request = incoming.message.map_request();
  const VmId vm{request.vm()};
  if (!wire::MapRequest::Purpose_IsValid(request.purpose()) || catalog_.vm(vm) == nullptr) fail("no such map");
  const auto purpose = static_cast<MapPurpose>(request.purpose());
  const CheckpointPtr previous = offered(incoming.from, vm, purpose);
  const CheckpointPtr checkpoint = request.has_continues() ? previous : source_(vm, purpose, decode(request.wanted()));
  if (!checkpoint || (request.has_continues() && checkpoint->id != decode(request.continues()))) fail("no such map");
  offers_[{incoming.from, vm, purpose}] = checkpoint;
  if (purpose == MapPurpose::view) {
    std::erase_if(views_, [&](const auto& view) { return view.second == checkpoint; });
    if (views_.size() == kMaxViews) views_.pop_front();
    release_timer_.at(views_.emplace_back(loop_.now() + kViewGrace, checkpoint).first);
  }

  const auto begun = bases_.extract({incoming.from, vm, purpose});
  const auto [base, between] =
      begun && request.has_continues() ? begun.mapped() : choose_base(request, *checkpoint, previous);
  wire::Message message;
  wire::MapPage& page = *message.mutable_map_page();
  const bool base_known = previous && previous->id == base;
  if (base == checkpoint->id) {
    encode(base, page.mutable_delta()->mutable_id());
  } else {
    encode_head(*checkpoint, base_known ? previous.get() : nullptr, page.mutable_delta());
    if (base) encode(base, page.mutable_delta()->mutable_base());
    if (request.has_continues()) page.mutable_delta()->clear_manifest();
    const Sector from = request.from_sector();
    const MapDifference part = between ? difference_from(between->map, checkpoint->map, from, base.sequence)
                                       : extents_after(checkpoint->map, base.sequence, from);
    page.set_next_sector(part.next);
    if (part.next != 0) bases_[{incoming.from, vm, purpose}] = {base, between};
    encode(part, page.mutable_delta());
  }
  if (page.next_sector() == 0 && request.labels() != 0 && request.labels() != checksum_of_labels(*catalog_.vm(vm)))
    catalog_.add_to(*page.mutable_records(), {RecordKey::Kind::vm, vm, MachineId::none});
  // A label's pin is what keeps its blocks.
  if (purpose == MapPurpose::label && page.next_sector() == 0) offers_.erase({incoming.from, vm, purpose});
  mesh_.reply(incoming, message);
}

MachineId MapExchange::best_to_follow(VmId vm, const Mark& have) const {
  const VmRecord* record = catalog_.vm(vm);
  if (record == nullptr) return MachineId::none;
  const Mark floor = have.belongs_to(record->term) ? have : Mark{};
  const Report* best = nullptr;
  for (const Report* report : catalog_.reports(vm)) {
    if (!mesh_.reachable(report->machine) || !report->latest.belongs_to(record->term) ||
        !report->latest.newer_than(floor))
      continue;
    if (best == nullptr || report->latest.newer_than(best->latest) ||
        (report->latest == best->latest && mesh_.round_trip(report->machine) < mesh_.round_trip(best->machine))) {
      best = report;
    }
  }
  return best == nullptr ? MachineId::none : best->machine;
}

CheckpointPtr MapExchange::offered(MachineId peer, VmId vm, MapPurpose purpose) const {
  const auto found = offers_.find({peer, vm, purpose});
  return found == offers_.end() ? nullptr : found->second;
}

CheckpointPtr MapExchange::lately_viewed(const CheckpointId& id) const {
  const auto found = std::ranges::find(views_, id, [](const auto& view) { return view.second->id; });
  return found == views_.end() ? nullptr : found->second;
}

void MapExchange::release_offers() {
  while (!views_.empty() && views_.front().first <= loop_.now()) views_.pop_front();
  if (!views_.empty()) release_timer_.at(views_.front().first);
  std::erase_if(offers_, [&](const auto& offer) {
    const auto [peer, vm, purpose] = offer.first;
    if (!mesh_.reachable(peer) || catalog_.vm(vm) == nullptr) return true;
    const Report* report = catalog_.report(vm, peer);
    if (report == nullptr) return false;
    const Mark mark = offer.second->mark();
    if (purpose == MapPurpose::follow) return report->latest.newer_than(mark);
    if (purpose == MapPurpose::view) return !lately_viewed(mark.id);
    return purpose != MapPurpose::label && report->complete.belongs_to(catalog_.vm(vm)->term) &&
           !mark.newer_than(report->complete);
  });
  std::erase_if(bases_, [&](const auto& base) { return !offers_.contains(base.first); });
}

}  // namespace vmroam

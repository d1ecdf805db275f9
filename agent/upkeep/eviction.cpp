#include "agent/upkeep/eviction.hpp"

#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kTick = 1s;
constexpr Duration kRoleRetry = 100ms;

void add_data_after(const Checkpoint& checkpoint, uint64_t sequence, PieceSet& set) {
  checkpoint.map.visit_newer(sequence, kEverywhere, [&](const Extent& extent) {
    if (has_data(extent.value)) set.assign(extent.range, {}, extent.value);
  });
}

}  // namespace

Eviction::Eviction(Loop& loop, const Config& config, Catalog& catalog, Mesh& mesh, const Links& links, Store& store,
                   Replication& replication)
    : loop_(loop),
      config_(config),
      catalog_(catalog),
      mesh_(mesh),
      links_(links),
      store_(store),
      replication_(replication),
      timer_(loop_, [this] { step(); }) {
  mesh_.handle(wire::Message::kConfirmCopy, [this](const Incoming& incoming) {
    if (catalog_.is_cache(catalog_.self())) fail("it is a cache itself");
    wire::Message reply;
    const ReplicatedVm* vm = replication_.find(VmId{incoming.message.confirm_copy().vm()});
    encode(vm != nullptr ? mark_of(vm->replica.durable_complete()) : Mark(), reply.mutable_mark());
    mesh_.reply(incoming, reply);
  });
  follow_config();
}

void Eviction::set_role(bool is_cache) {
  if (catalog_.member(catalog_.self()) == nullptr) return;
  for (const VmRecord* record : catalog_.vms()) {
    const Report* report = catalog_.report(record->id, catalog_.self());
    if (!is_cache && report != nullptr) catalog_.save_durably(*report);
  }
  catalog_.publish_self([&](Member& self) { self.is_cache = is_cache; });
}

// A full replica's reports are believed, so first they must tell of all that the cache has dropped.
void Eviction::become_full_replica() {
  if (!catalog_.is_cache(catalog_.self())) return;
  const bool reported = std::ranges::all_of(catalog_.vms(), [&](const VmRecord* record) {
    const ReplicatedVm* vm = replication_.find(record->id);
    return vm == nullptr || vm->replica.is_published();
  });
  if (busy_ || !reported || attempt([&] { set_role(false); })) timer_.after(kRoleRetry);
}

void Eviction::follow_config() {
  if (!config_.wants_to_be_cache()) become_full_replica();
  trouble_.clear();
  timer_.soon();
}

std::vector<MachineId> Eviction::full_replicas_in_reach() const {
  std::vector<MachineId> peers;
  for (const Neighbour& peer : links_.neighbours(VmId::none)) {
    if (!catalog_.is_cache(peer.id)) peers.push_back(peer.id);
  }
  return peers;
}

// Gives the newest of their answers, or nothing if none of them is a full replica.
void Eviction::ask(VmId vm, std::vector<MachineId> peers, const std::function<void(const std::optional<Mark>&)>& done) {
  if (peers.empty()) return done(std::nullopt);
  wire::Message message;
  message.mutable_confirm_copy()->set_vm(number(vm));
  const MachineId peer = peers.back();
  peers.pop_back();
  mesh_.request(peer, message, 2s, [this, vm, peers, done](const Reply& reply) {
    std::optional<Mark> theirs;
    if (!reply.error) attempt([&] { theirs = decode(reply.message.mark()); });
    ask(vm, peers, [theirs, done](const std::optional<Mark>& others) {
      done(!others || (theirs && theirs->newer_than(*others)) ? theirs : others);
    });
  });
}

void Eviction::become_cache(const std::function<void(const Outcome&)>& done) {
  if (catalog_.is_cache(catalog_.self())) return done(std::nullopt);
  set_role(true);
  ask(VmId::none, full_replicas_in_reach(), [this, done](const std::optional<Mark>& confirmation) {
    if (confirmation) return done(std::nullopt);
    attempt([&] { set_role(false); });
    done(Error(Failure::failed,
               "this machine cannot become a cache: no other in reach keeps a full replica. Switch one on, or lift "
               "max_space there."));
  });
}

// The rest of `max_space` is for the log's garbage and the index.
uint64_t Eviction::budget_bytes() const { return config_.replicate ? config_.max_space_bytes * 3 / 4 : 0; }

void Eviction::step() {
  if (!config_.wants_to_be_cache()) return become_full_replica();
  timer_.after(kTick);
  if (busy_) return;
  if (!catalog_.is_cache(catalog_.self())) {
    trouble_ = "this machine is set to be a cache, and stays a full replica because no other is in reach.";
    if (full_replicas_in_reach().empty()) return;
    busy_ = true;
    const Outcome error = attempt([&] {
      become_cache([this](const Outcome& refusal) {
        busy_ = false;
        if (!refusal) trouble_.clear();
        // Two that ask at the same moment must not do so again.
        timer_.cancel();
        timer_.after(kTick + Duration(loop_.random() % 2'000'000));
      });
    });
    if (error) busy_ = false;
    return;
  }
  if (store_.content().bytes() <= budget_bytes()) return trouble_.clear();
  std::vector<VmId> vms;
  for (const VmRecord* record : catalog_.vms()) vms.push_back(record->id);
  busy_ = true;
  gather(vms, {});
}

void Eviction::gather(std::vector<VmId> vms, Confirmations confirmations) {
  if (vms.empty()) {
    busy_ = false;
    return evict(confirmations);
  }
  const VmId vm = vms.back();
  vms.pop_back();
  ask(vm, full_replicas_in_reach(), [this, vm, vms, confirmations](const std::optional<Mark>& confirmation) {
    Confirmations more = confirmations;
    const VmRecord* record = catalog_.vm(vm);
    if (confirmation && record != nullptr && confirmation->belongs_to(record->term)) more[vm] = confirmation->id;
    gather(vms, more);
  });
}

void Eviction::evict(const Confirmations& confirmations) {
  if (!config_.wants_to_be_cache() || !catalog_.is_cache(catalog_.self())) return;
  // Clones share blocks, so what any VM cannot do without stays for all.
  PieceSet cold;
  PieceSet warm;
  PieceSet needed;
  std::vector<ReplicatedVm*> affected;
  bool holds_for_others = false;
  bool holds_labels = false;
  for (const VmId vm : store_.vms()) {
    ReplicatedVm* replicated = replication_.find(vm);
    const CheckpointPtr latest = store_.pinned(vm, kLatestPin);
    const bool confirmed = replicated != nullptr && latest && confirmations.contains(vm) &&
                           latest->extends(confirmations.at(vm)) && !replicated->replica.is_overruled();
    const uint64_t safe_through = confirmed ? confirmations.at(vm).sequence : 0;
    if (confirmed) {
      for (const auto& [name, checkpoint] : replicated->history.checkpoints()) replicated->history.erase(name);
      if (mark_of(store_.pinned(vm, kOwnPin)).id.sequence <= safe_through) store_.pin(vm, kOwnPin, nullptr);
      affected.push_back(replicated);
      for (const Report* report : catalog_.reports(vm)) holds_for_others = holds_for_others || !report->views.empty();
      add_data_after(*latest, 0, cold);
      const Usage usage = replicated->usage.so_far();
      for (const SectorRange& range : usage.recent) {
        latest->map.visit(range, [&](const Extent& extent) {
          const uint64_t limit = budget_bytes() * 3 / 4;
          const Sector room = round_down((limit - std::min(limit, warm.bytes())) / kSectorBytes, kBlockSectors);
          const SectorRange part = extent.range.clipped_to({extent.range.start, extent.range.start + room});
          if (!part.empty()) warm.assign(part, {}, extent.value);
        });
      }
    }
    for (const auto& [name, checkpoint] : store_.pins(vm)) {
      holds_labels = holds_labels || name.starts_with(kLabelPins);
      if (name != kCompletePin || !confirmed)
        add_data_after(*checkpoint, name == kLatestPin ? safe_through : 0, needed);
    }
  }

  const ContentMap content = store_.content();
  const uint64_t goal = budget_bytes() - budget_bytes() / 8;
  uint64_t excess = content.bytes() - std::min(content.bytes(), goal);
  std::vector<Piece> leaving;
  cold.visit_all([&](const PieceSet::Entry& entry) {
    needed.visit_gaps(entry.range, entry.space, [&](SectorRange spare) {
      warm.visit_gaps(spare, entry.space, [&](SectorRange unused) {
        content.visit(unused, entry.space, [&](const ContentMap::Entry& here) {
          if (excess == 0) return;
          leaving.push_back({here.space, here.range});
          excess -= std::min(excess, here.range.bytes());
        });
      });
    });
    return excess != 0;
  });
  trouble_ = excess > budget_bytes() / 4 && !needed.empty() && confirmations.size() < catalog_.vms().size()
                 ? "this cache is over its size, because no full replica in reach confirms that it holds the blocks."
                 : "";
  if (trouble_.empty() && excess > budget_bytes() / 4 && holds_for_others)
    trouble_ =
        "this cache is over its size, because it keeps a checkpoint for a reader, or for a takeover's branch. Switch "
        "on or remove the machines that are away.";
  if (trouble_.empty() && excess > budget_bytes() / 4 && holds_labels)
    trouble_ =
        "this cache is over its size, because no full replica confirms that it holds a snapshot or branch. Run 'vmctl "
        "sync' on one, and upgrade vmroam there if it is older.";
  if (leaving.empty()) return;
  // First the claim goes, and then the blocks.
  for (ReplicatedVm* vm : affected) store_.pin(vm->replica.vm(), kCompletePin, nullptr);
  store_.evict(leaving);
  for (ReplicatedVm* vm : affected) vm->replica.note_eviction();
}

}  // namespace vmroam

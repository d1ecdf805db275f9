#include "agent/transfer/peer_source.hpp"

#include "agent/transfer/reassembly.hpp"
#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kMissTimeout = 2s;
constexpr Duration kBulkTimeout = 4s;
// A holder may have to fetch the whole map first.
constexpr Duration kKeepTimeout = 1min;

}  // namespace

struct PeerSource::Request {
  MachineId peer = MachineId::none;
  Priority priority = Priority::miss;
  bool is_slow = false;
  std::vector<Piece> expected;  // fewer than were asked for, once the peer has said that some are gone
  bool wants_hashes = false;
  Reassembly reassembly;
  Instant sent;
  Instant overtaken = kNever;  // when a later request like it was answered
  Done done;

  void end(std::vector<Piece> stored, Outcome store_error = {}) const {
    done({std::move(stored), sent == Instant(), std::move(store_error)});
  }

  // What the reply says that it carries, which must be part of what we expect.
  std::vector<Piece> served_in(const wire::Blocks& blocks) const {
    std::vector<Piece> served = decode(blocks.pieces());
    PieceSet open = set_of(expected);
    for (const Piece& piece : served) {
      open.visit_gaps(piece.range, piece.version,
                      [](SectorRange) { fail("a peer sent blocks that we did not ask for"); });
      open.erase(piece.range, piece.version);
    }
    if (!reassembly.known().empty() && served != expected) served.clear();
    return served;
  }
};

PeerSource::PeerSource(Loop& loop, const Catalog& catalog, Mesh& mesh, MapExchange& maps, Links& links,
                       const BulkMessages& bulk_messages, Store& store, HashIndex& hashes)
    : loop_(loop),
      catalog_(catalog),
      mesh_(mesh),
      maps_(maps),
      links_(links),
      bulk_messages_(bulk_messages),
      store_(store),
      hashes_(hashes),
      last_id_(loop.random() >> 16),
      timer_(loop, [this] { expire(); }) {
  mesh.handle(wire::Message::kBlocks, [this](const Incoming& incoming) { take(incoming); });
  mesh.session_changed.connect([this](MachineId peer) {
    for (const auto& [id, request] : awaited_) {
      if (request->peer == peer) request->sent = {};
    }
    last_miss_replies_[peer] = {};
    timer_.soon();
    reconnected(peer);
  });
  links.changed.connect([this] { changed(); });
}

std::vector<MachineId> PeerSource::holders_heard_since(Instant since) const {
  std::vector<MachineId> heard;
  for (const Member* machine : catalog_.machines()) {
    if (mesh_.routes().has_answered_since(machine->id, since)) heard.push_back(machine->id);
  }
  return heard;
}

std::vector<Holder> PeerSource::holders() const {
  std::vector<Holder> others;
  for (const Member* machine : catalog_.machines()) {
    if (machine->id != catalog_.self()) others.push_back({machine->id, machine->name, mesh_.reachable(machine->id)});
  }
  return others;
}

HolderLink PeerSource::link_to(MachineId holder) const {
  return {links_.kind(holder), mesh_.round_trip(holder), links_.limit(holder)};
}

void PeerSource::fetch_map(MachineId holder, VmId vm, MapPurpose purpose, std::vector<CheckpointPtr> bases,
                           MapExchange::Done done, const CheckpointId& wanted) {
  maps_.fetch(holder, vm, purpose, std::move(bases), std::move(done), wanted);
}

void PeerSource::keep(MachineId holder, VmId vm, const CheckpointId& checkpoint, Kept done) {
  wire::Message message;
  wire::Keep& keep = *message.mutable_keep();
  keep.set_vm(number(vm));
  encode(checkpoint, keep.mutable_checkpoint());
  catalog_.add_to(*keep.mutable_records(), {RecordKey::Kind::report, vm, catalog_.self()});
  mesh_.request(holder, message, kKeepTimeout, [done = std::move(done)](const Reply& reply) {
    std::optional<std::vector<Piece>> missing;
    const Outcome malformed = attempt([&] {
      if (reply.message.has_missing()) missing = decode(reply.message.missing());
    });
    done(reply.error ? reply.error : malformed, missing);
  });
}

void PeerSource::fetch(const FetchRequest& wanted, Done done) {
  auto request = std::make_shared<Request>();
  request->peer = wanted.holder;
  request->priority = wanted.priority;
  request->is_slow = link_to(wanted.holder).is_slow(wanted.priority);
  request->wants_hashes = wanted.deduplication == Deduplication::on;
  request->expected = wanted.pieces;
  request->done = std::move(done);
  last_miss_replies_.try_emplace(wanted.holder);
  send(request);
}

void PeerSource::send(const RequestPtr& request) {
  wire::Message message;
  wire::Fetch& fetch = *message.mutable_fetch();
  fetch.set_id(++last_id_);
  fetch.set_priority(static_cast<wire::Fetch::Priority>(request->priority));
  encode(request->expected, fetch.mutable_pieces());
  fetch.set_compress(links_.kind(request->peer) != LinkKind::lan || request->is_slow);
  fetch.set_hashes_only(request->wants_hashes);
  fetch.set_skip(request->reassembly.known().bits());
  const bool sent = mesh_.send(request->peer, request->priority == Priority::miss ? Lane::urgent : Lane::bulk, message);
  request->overtaken = kNever;
  request->sent = sent ? loop_.now() : Instant();
  awaited_[fetch.id()] = request;
  timer_.at(deadline_of(*request));
}

void PeerSource::take(const Incoming& incoming) {
  const auto found = awaited_.find(incoming.message.blocks().id());
  if (found == awaited_.end() || found->second->peer != incoming.from) return;
  const RequestPtr request = found->second;
  for (auto earlier = awaited_.begin(); earlier != found && !request->wants_hashes; ++earlier) {
    Request& other = *earlier->second;
    if (other.peer == request->peer && other.priority == request->priority)
      other.overtaken = std::min(other.overtaken, loop_.now());
  }
  awaited_.erase(found);
  if (request->priority == Priority::miss) last_miss_replies_[request->peer] = loop_.now();
  const Outcome error = attempt([&] { request->expected = request->served_in(incoming.message.blocks()); });
  if (error || request->expected.empty()) return request->end({});
  if (std::exchange(request->wants_hashes, false)) {
    take_hashes(request, incoming);
  } else {
    take_data(request, incoming);
  }
}

void PeerSource::take_hashes(const RequestPtr& request, const Incoming& incoming) {
  const auto& listed = incoming.message.blocks().hashes();
  loop_.offload(
      Loop::Urgency::background,
      [this, request, hashes = std::vector<uint64_t>(listed.begin(), listed.end())] {
        request->reassembly.find_known(hashes_, request->expected, hashes);
      },
      [this, request](const Outcome&) { send(request); });
}

void PeerSource::take_data(const RequestPtr& request, const Incoming& incoming) {
  struct Delivery {
    Bytes received;
    bool compressed;
    std::string digest;
    bool stored;
    bool is_sound = false;
  };
  const wire::Blocks& blocks = incoming.message.blocks();
  const auto delivery = std::make_shared<Delivery>(Delivery{Bytes(incoming.payload.begin(), incoming.payload.end()),
                                                            blocks.compressed(), blocks.skipped_digest(), false});
  loop_.offload(
      request->priority == Priority::background ? Loop::Urgency::background : Loop::Urgency::urgent,
      [this, request, delivery] {
        const auto data = request->reassembly.assemble(request->expected, std::move(delivery->received),
                                                       delivery->compressed, delivery->digest);
        delivery->is_sound = true;
        if (data) store_.fill(request->expected, *data);
        delivery->stored = data.has_value();
      },
      [this, request, delivery](const Outcome& error) {
        if (error && !delivery->is_sound) log::warning("cannot store fetched blocks: {}", error->what());
        if (error) return request->end({}, delivery->is_sound ? error : std::nullopt);
        if (delivery->stored) return request->end(request->expected);
        request->reassembly = {};
        send(request);
      });
}

Instant PeerSource::deadline_of(const Request& request) const {
  if (request.sent == Instant()) return {};
  const Duration slack = std::min<Duration>(4 * mesh_.round_trip(request.peer), 4s);
  // On a slow link a request may queue for long behind earlier ones, so the time runs from their last sign of progress.
  const bool is_miss = request.priority == Priority::miss;
  const auto traffic_class = request.priority == Priority::ahead ? BulkMessages::TrafficClass::foreground
                                                                 : BulkMessages::TrafficClass::background;
  const Instant progress =
      is_miss ? last_miss_replies_.at(request.peer) : bulk_messages_.last_progress(request.peer, traffic_class);
  return std::max(request.sent, std::min(progress, request.overtaken)) + (is_miss ? kMissTimeout : kBulkTimeout) +
         slack;
}

void PeerSource::expire() {
  std::vector<RequestPtr> expired;
  for (auto it = awaited_.begin(); it != awaited_.end();) {
    if (const Instant deadline = deadline_of(*it->second); deadline <= loop_.now()) {
      expired.push_back(awaited_.extract(it++).mapped());
    } else {
      timer_.at(deadline);
      ++it;
    }
  }
  for (const RequestPtr& request : expired) request->end({});
}

}  // namespace vmroam

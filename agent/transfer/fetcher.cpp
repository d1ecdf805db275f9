#include "agent/transfer/fetcher.hpp"

#include "agent/transfer/reassembly.hpp"
#include "common/log.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

constexpr Duration kMissTimeout = 2s;
constexpr Duration kBulkTimeout = 4s;
constexpr Duration kRefusalMemory = 1500ms;
constexpr Duration kFullDiskLookGap = 500ms;
constexpr Duration kPauseAfterFailure = 30s;
constexpr uint64_t kMissRequestBytes = 256 * kKiB;
constexpr uint64_t kMaxMissBytes = 2 * kMiB;
constexpr uint64_t kMaxAheadRequestBytes = 512 * kKiB;

size_t rank_of(Priority priority) { return static_cast<size_t>(priority); }

std::vector<SectorRange> without(const std::vector<SectorRange>& ranges, const PieceSet& set, const Version& version) {
  std::vector<SectorRange> rest;
  for (const SectorRange& range : ranges) set.visit_gaps(range, version, [&](SectorRange gap) { rest.push_back(gap); });
  return rest;
}

}  // namespace

struct Fetcher::Request {
  MachineId peer = MachineId::none;
  Priority priority = Priority::miss;
  bool is_slow = false;
  std::vector<Piece> asked;
  std::vector<Piece> expected;  // fewer, once the peer has said that some are gone
  bool wants_hashes = false;
  Reassembly reassembly;
  Instant sent;
  Instant overtaken = kNever;  // when a later request like it was answered

  // What the reply says that it carries, which must be part of what we expect.
  std::vector<Piece> served_in(const wire::Blocks& blocks) const {
    std::vector<Piece> served = decode(blocks.pieces());
    PieceSet open = set_of(expected);
    for (const Piece& piece : served) {
      if (!without({piece.range}, open, piece.version).empty()) fail("a peer sent blocks that we did not ask for");
      open.erase(piece.range, piece.version);
    }
    if (!reassembly.known().empty() && served != expected) served.clear();
    return served;
  }
};

Fetcher::Fetcher(Loop& loop, Mesh& mesh, Links& links, BulkMessages& bulk_messages, Store& store, HashIndex& hashes)
    : loop_(loop),
      mesh_(mesh),
      links_(links),
      bulk_messages_(bulk_messages),
      store_(store),
      hashes_(hashes),
      last_id_(loop.random() >> 16),
      trouble_timer_(loop, [this] { review_trouble(); }),
      timer_(loop, [this] { expire(); }) {
  mesh.handle(wire::Message::kBlocks, [this](const Incoming& incoming) { take(incoming); });
  mesh.session_changed.connect([this](MachineId peer) {
    for (const auto& [id, request] : awaited_) {
      if (request->peer == peer) request->sent = {};
    }
    sources_[peer].refused_until = sources_[peer].last_miss_reply = {};
    timer_.soon();
  });
}

void Fetcher::fetch(MachineId peer, std::vector<Piece> pieces, Priority priority, Deduplication deduplication) {
  auto request = std::make_shared<Request>();
  request->peer = peer;
  request->priority = priority;
  request->is_slow =
      priority == Priority::background && (links_.kind(peer) != LinkKind::lan || links_.limit(peer) != 0);
  request->wants_hashes = deduplication == Deduplication::on;
  request->expected = request->asked = std::move(pieces);
  for (const Piece& piece : request->asked) (request->is_slow ? slow_ : prompt_).assign(piece.range, {}, piece.version);
  sources_[peer].outstanding_bytes.at(rank_of(priority)) += bytes_in(request->asked);
  send(request);
}

void Fetcher::send(const RequestPtr& request) {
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

void Fetcher::take(const Incoming& incoming) {
  const auto found = awaited_.find(incoming.message.blocks().id());
  if (found == awaited_.end() || found->second->peer != incoming.from) return;
  const RequestPtr request = found->second;
  for (auto earlier = awaited_.begin(); earlier != found && !request->wants_hashes; ++earlier) {
    Request& other = *earlier->second;
    if (other.peer == request->peer && other.priority == request->priority)
      other.overtaken = std::min(other.overtaken, loop_.now());
  }
  awaited_.erase(found);
  if (request->priority == Priority::miss) sources_[request->peer].last_miss_reply = loop_.now();
  const Outcome error = attempt([&] { request->expected = request->served_in(incoming.message.blocks()); });
  if (error || request->expected.empty()) return end(request, {});
  if (std::exchange(request->wants_hashes, false)) {
    take_hashes(request, incoming);
  } else {
    take_data(request, incoming);
  }
}

void Fetcher::take_hashes(const RequestPtr& request, const Incoming& incoming) {
  const auto& listed = incoming.message.blocks().hashes();
  loop_.offload(
      Loop::Urgency::background,
      [this, request, hashes = std::vector<uint64_t>(listed.begin(), listed.end())] {
        request->reassembly.find_known(hashes_, request->expected, hashes);
      },
      [this, request](const Outcome&) { send(request); });
}

void Fetcher::take_data(const RequestPtr& request, const Incoming& incoming) {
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
        if (error && !trouble_) log::warning("cannot store fetched blocks: {}", error->what());
        if (error && delivery->is_sound) {
          trouble_ = error;
          trouble_timer_.after(error->system_error() == ENOSPC || store_.is_full() ? kFullDiskLookGap
                                                                                   : kPauseAfterFailure);
        }
        if (error || delivery->stored) return end(request, error ? std::vector<Piece>() : request->expected);
        request->reassembly = {};
        send(request);
      });
}

void Fetcher::end(const RequestPtr& request, const std::vector<Piece>& stored) {
  Source& source = sources_[request->peer];
  source.outstanding_bytes.at(rank_of(request->priority)) -= bytes_in(request->asked);
  source.rate.add(loop_.now(), bytes_in(stored));
  const bool whole = bytes_in(stored) == bytes_in(request->asked);
  const PieceSet got = whole ? PieceSet() : set_of(stored);
  for (const Piece& piece : request->asked) {
    (request->is_slow ? slow_ : prompt_).erase(piece.range, piece.version);
    if (whole || request->sent == Instant()) continue;
    if (source.refused.empty()) source.refused_until = loop_.now() + kRefusalMemory;
    got.visit_gaps(piece.range, piece.version, [&](SectorRange gap) { source.refused.assign(gap, {}, piece.version); });
    timer_.at(source.refused_until);
  }
  // A cache may have evicted some of it again already.
  const std::vector<Piece> gone = store_.absent(stored);
  PieceSet left = gone.empty() ? PieceSet() : set_of(stored);
  for (const Piece& piece : gone) left.erase(piece.range, piece.version);
  if (!stored.empty()) arrived(gone.empty() ? stored : pieces_in(left));
  ended(!whole || !gone.empty());
}

Instant Fetcher::deadline_of(const Request& request) const {
  if (request.sent == Instant()) return {};
  const Duration slack = std::min<Duration>(4 * mesh_.round_trip(request.peer), 4s);
  // On a slow link a request may queue for long behind earlier ones, so the time runs from their last sign of progress.
  const bool is_miss = request.priority == Priority::miss;
  const auto traffic_class = request.priority == Priority::ahead ? BulkMessages::TrafficClass::foreground
                                                                 : BulkMessages::TrafficClass::background;
  const Instant progress =
      is_miss ? sources_.at(request.peer).last_miss_reply : bulk_messages_.last_progress(request.peer, traffic_class);
  return std::max(request.sent, std::min(progress, request.overtaken)) + (is_miss ? kMissTimeout : kBulkTimeout) +
         slack;
}

void Fetcher::expire() {
  std::vector<RequestPtr> expired;
  for (auto it = awaited_.begin(); it != awaited_.end();) {
    if (const Instant deadline = deadline_of(*it->second); deadline <= loop_.now()) {
      expired.push_back(awaited_.extract(it++).mapped());
    } else {
      timer_.at(deadline);
      ++it;
    }
  }
  for (const RequestPtr& request : expired) end(request, {});
  for (auto& [peer, source] : sources_) {
    if (source.refused.empty()) continue;
    if (source.refused_until > loop_.now()) {
      timer_.at(source.refused_until);
    } else {
      source.refused = {};
      ended(true);
    }
  }
}

std::vector<SectorRange> Fetcher::unrequested(const Piece& piece, Priority priority) const {
  const std::vector<SectorRange> rest = without({piece.range}, prompt_, piece.version);
  return priority == Priority::background ? without(rest, slow_, piece.version) : rest;
}

std::vector<SectorRange> Fetcher::unrefused(MachineId peer, const Piece& piece) const {
  const auto found = sources_.find(peer);
  return found == sources_.end() ? std::vector{piece.range}
                                 : without({piece.range}, found->second.refused, piece.version);
}

double Fetcher::bytes_per_second(MachineId peer) const {
  const auto found = sources_.find(peer);
  return found == sources_.end() ? 0 : found->second.rate.bytes_per_second(loop_.now());
}

void Fetcher::review_trouble() {
  if (store_.is_full()) return trouble_timer_.after(kFullDiskLookGap);
  trouble_.reset();
  ended(true);
}

uint64_t Fetcher::room_bytes(MachineId peer, Priority priority) const {
  if (trouble_ && (priority == Priority::background || store_.is_full())) return 0;
  const auto found = sources_.find(peer);
  const uint64_t outstanding = found == sources_.end() ? 0 : found->second.outstanding_bytes.at(rank_of(priority));
  if (priority == Priority::miss) return outstanding < kMaxMissBytes ? kMissRequestBytes : 0;
  const RequestSizes sizes = request_sizes(links_.kind(peer), mesh_.round_trip(peer), bytes_per_second(peer),
                                           priority == Priority::background ? links_.limit(peer) : 0);
  if (priority == Priority::background)
    return outstanding + sizes.request_bytes <= sizes.outstanding_bytes ? sizes.request_bytes : 0;
  // A reader may come to wait for any of these, so they are fewer and smaller.
  const uint64_t allowed = links_.kind(peer) == LinkKind::lan || sizes.outstanding_bytes > 2 * kMiB
                               ? sizes.outstanding_bytes
                               : sizes.outstanding_bytes / 3;
  return outstanding < allowed ? std::min(round_up(allowed / 8, kBlockBytes), kMaxAheadRequestBytes) : 0;
}

FetchBatch::FetchBatch(Fetcher& fetcher, MachineId peer, Priority priority, Deduplication deduplication,
                       uint64_t max_request_bytes)
    : fetcher_(fetcher),
      peer_(peer),
      priority_(priority),
      deduplication_(deduplication),
      max_request_bytes_(max_request_bytes) {
  send();
}

bool FetchBatch::add(const Piece& piece) {
  for (const SectorRange& wanted : without(fetcher_.unrequested(piece, priority_), gathered_, piece.version)) {
    for (SectorRange rest : fetcher_.unrefused(peer_, {piece.version, wanted})) {
      while (!rest.empty()) {
        if (!has_room()) return false;
        // Cuts fall between blocks, so that both halves can be deduplicated.
        const SectorRange part = rest.clipped_to({0, round_up(rest.start + sectors_for(room_bytes_), kBlockSectors)});
        append_piece(pieces_, {piece.version, part});
        gathered_.assign(part, {}, piece.version);
        rest.start = part.end;
        room_bytes_ -= std::min(room_bytes_, part.bytes());
        if (!has_room()) send();
      }
    }
  }
  return true;
}

void FetchBatch::send() {
  if (!pieces_.empty()) fetcher_.fetch(peer_, std::exchange(pieces_, {}), priority_, deduplication_);
  gathered_ = {};
  room_bytes_ = std::min(fetcher_.room_bytes(peer_, priority_), max_request_bytes_);
}

}  // namespace vmroam

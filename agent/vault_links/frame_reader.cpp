#include "agent/vault_links/frame_reader.hpp"

#include "agent/vault/references.hpp"
#include "common/log.hpp"

namespace vmroam {
namespace {

constexpr uint64_t kKeptFrameBytes = 32 * kMiB;
constexpr Duration kFramesKeptFor = 1min;
constexpr uint64_t kMaxSpanBytes = kMiB;
// Saved memory is read whole, and in about the order of each overlay. Its frames would cost a request each.
constexpr uint64_t kOverlayAheadBytes = kMiB;
constexpr size_t kSpansAtOnce = 12;

}  // namespace

struct FrameReader::Request {
  struct Part {
    Piece piece;
    FrameKey frame;
    uint32_t skip_sectors = 0;
  };

  BlockSource::Done done;
  bool is_urgent = false;
  std::vector<Part> parts{};
  std::map<FrameKey, FramePtr> frames{};  // One that could not be had stays null.
  size_t frames_awaited = 0;
  FetchResult result{};
  std::vector<Piece> sources{};  // Its references stand for these, which are not here.
  bool may_fetch_sources = true;

  // Stores what has come, unless it should fetch sources first. It blocks.
  void fill(Store& store, const PublicKey& reference_secret);
};

void FrameReader::Request::fill(Store& store, const PublicKey& reference_secret) {
  std::vector<Piece> pieces;
  Bytes data;
  PieceSet absent;
  const auto append = [&](const Piece& piece, ByteView bytes) {
    data.insert(data.end(), bytes.begin(), bytes.end());
    if (!bytes.empty()) append_piece(pieces, piece);
  };
  Bytes copy;
  for (const Part& part : parts) {
    const FramePtr& frame = frames.at(part.frame);
    if (!frame) continue;
    const auto& [version, range] = part.piece;
    const ByteView bytes = ByteView(*frame).subspan(part.skip_sectors * kSectorBytes, range.bytes());
    Sector next = range.start;
    for (const auto& [piece, source] : vault::references_in(reference_secret, part.piece, bytes)) {
      append({version, {next, piece.range.start}}, slice(bytes, range, {next, piece.range.start}));
      next = piece.range.end;
      copy.clear();
      store.read_pieces({source}, copy);
      copy.size() == source.range.bytes() ? append(piece, copy) : absent.assign(source.range, {}, source.version);
    }
    append({version, {next, range.end}}, slice(bytes, range, {next, range.end}));
  }
  if (std::exchange(may_fetch_sources, false)) sources = pieces_in(absent);
  if (!sources.empty()) return;
  if (!pieces.empty()) store.fill(pieces, data);
  result.stored = std::move(pieces);
}

void FrameReader::KeptFrames::add(const FrameKey& key, const FramePtr& data) {
  if (!frames_.emplace(key, data).second) return;
  order_.push_back(key);
  for (bytes_ += data->size(); bytes_ > kKeptFrameBytes; order_.pop_front())
    bytes_ -= frames_.extract(order_.front()).mapped()->size();
}

FrameReader::FrameReader(Loop& loop, Store& store, VaultLink& link)
    : loop_(loop), store_(store), link_(link), timer_(loop, [this] { step(); }), idle_timer_(loop, [this] {
        used_ = unused_ = {};
      }) {}

void FrameReader::begin(const FetchRequest& wanted, bool may_fetch_sources, BlockSource::Done done) {
  const vault::SurveyPtr survey = link_.survey();
  if (!link_.is_in_reach()) return loop_.post([done = std::move(done)] { done({{}, true, {}}); });
  const auto request = std::make_shared<Request>(Request{std::move(done), wanted.priority != Priority::background});
  request->may_fetch_sources = may_fetch_sources;
  std::map<FrameKey, vault::PackPtr> needed;
  for (const Piece& piece : wanted.pieces) {
    survey->locations.visit(piece.range, piece.version, [&](vault::Locations::Entry entry) {
      const vault::PackPtr& pack = survey->packs[entry.value.pack].pack;
      while (!entry.range.empty()) {
        const FrameKey key{pack->id, pack->frame_with(entry.value.sector)};
        const vault::Pack::Frame frame = pack->frame(key.second);
        const SectorRange part = entry.range.clipped_to({0, entry.range.start + frame.end_sector - entry.value.sector});
        request->parts.push_back({{piece.version, part}, key, entry.value.sector - frame.sector});
        needed[key] = pack;
        entry = entry.clipped_to({part.end, entry.range.end});
      }
    });
  }
  for (const auto& [key, pack] : needed) {
    request->frames[key] = kept(key);
    if (request->frames[key]) continue;
    const uint32_t count =
        pack->is_overlay() && !awaited_.contains(key) ? pack->frames_for(key.second, kOverlayAheadBytes) : 1;
    ask_for(pack, key.second, wanted.priority).requests.push_back(request);
    ++request->frames_awaited;
    for (uint32_t next = key.second + 1; next < key.second + count && !kept({pack->id, next}); ++next)
      ask_for(pack, next, wanted.priority);
  }
  if (request->frames_awaited == 0) finish(request);
  step();
}

// No reader waits for a frame that is queued in the background, and a miss not even for one that is on its way there.
FrameReader::Awaited& FrameReader::ask_for(const vault::PackPtr& pack, uint32_t frame, Priority priority) {
  const bool is_urgent = priority != Priority::background;
  const auto [entry, is_new] = awaited_.try_emplace({pack->id, frame});
  Awaited& awaited = entry->second;
  if (!is_new && (awaited.is_urgent || !is_urgent || (awaited.is_started && priority != Priority::miss)))
    return awaited;
  awaited.is_urgent = is_urgent;
  std::deque<Span>& queued = (is_urgent ? urgent_ : background_).queued;
  if (!queued.empty() && queued.back().pack->id == pack->id && queued.back().first + queued.back().count == frame &&
      queued.back().count < pack->frames_for(queued.back().first, kMaxSpanBytes)) {
    ++queued.back().count;
  } else {
    queued.push_back({pack, frame, 1});
  }
  return awaited;
}

bool FrameReader::trim_background() {
  for (std::deque<Span>& queued = background_.queued; !queued.empty(); queued.pop_front()) {
    Span& span = queued.front();
    const auto is_needless = [&](uint32_t frame) {
      const auto found = awaited_.find({span.pack->id, frame});
      return found == awaited_.end() || found->second.is_urgent;
    };
    for (; span.count != 0 && is_needless(span.first); --span.count) ++span.first;
    if (span.count != 0) return true;
  }
  return false;
}

void FrameReader::step() {
  while (!urgent_.queued.empty() && urgent_.running < kSpansAtOnce) start(urgent_);
  while (background_.running < kSpansAtOnce && trim_background()) {
    if (const uint64_t limit = link_.local().limit_bytes_per_second; limit != 0) {
      if (loop_.now() < next_background_) return timer_.at(next_background_);
      const Span& span = background_.queued.front();
      const uint32_t bytes =
          span.pack->frame(span.first + span.count - 1).end_offset - span.pack->frame(span.first).offset;
      next_background_ = loop_.now() + from_seconds(static_cast<double>(bytes) / static_cast<double>(limit));
    }
    start(background_);
  }
}

void FrameReader::start(Lane& lane) {
  const Span span = std::move(lane.queued.front());
  lane.queued.pop_front();
  ++lane.running;
  for (uint32_t index = 0; index < span.count; ++index) {
    if (const auto found = awaited_.find({span.pack->id, span.first + index}); found != awaited_.end())
      found->second.is_started = true;
  }
  const auto frames = std::make_shared<std::optional<std::vector<Bytes>>>();
  const auto end = [this, &lane, span, frames](const Outcome& error) {
    --lane.running;
    timer_.soon();
    if (error) link_.note_read_failure(*error);
    // It has been copied into another pack, or the store has lost it.
    if (!error && !*frames) link_.refresh(vault::Depth::thorough);
    for (uint32_t index = 0; index < span.count; ++index) {
      const bool is_damaged = *frames && (**frames)[index].empty();
      if (is_damaged) confirm_damage({span.pack, span.first + index, 1});
      arrive({span.pack->id, span.first + index},
             *frames && !is_damaged ? std::make_shared<const Bytes>(std::move((**frames)[index])) : nullptr,
             error.has_value());
    }
  };
  if (!link_.is_in_reach()) return loop_.post([end] { end(Error(Failure::unreachable, "it is out of reach")); });
  link_.run(
      [span, frames](vault::Session& session) {
        *frames = read_frames(session.objects(), *span.pack, span.first, span.count);
      },
      end);
}

void FrameReader::arrive(const FrameKey& key, const FramePtr& data, bool was_interrupted) {
  const auto awaited = awaited_.extract(key);
  if (data) (awaited && awaited.mapped().requests.empty() ? unused_ : used_).add(key, data);
  idle_timer_.cancel();
  idle_timer_.after(kFramesKeptFor);
  if (!awaited) return;
  for (const RequestPtr& request : awaited.mapped().requests) {
    request->frames[key] = data;
    request->result.was_interrupted = request->result.was_interrupted || was_interrupted;
    if (--request->frames_awaited == 0) finish(request);
  }
}

void FrameReader::finish(const RequestPtr& request) {
  loop_.offload(
      request->is_urgent ? Loop::Urgency::urgent : Loop::Urgency::background,
      [&store = store_, request, secret = link_.record().recovery_key] { request->fill(store, secret); },
      [this, request](const Outcome& error) {
        if (!error && !request->sources.empty()) return fetch_sources(request);
        if (error) request->result.store_error = error;
        request->done(request->result);
      });
}

void FrameReader::fetch_sources(const RequestPtr& request) {
  const Priority priority = request->is_urgent ? Priority::ahead : Priority::background;
  begin({link_.id(), std::exchange(request->sources, {}), priority}, false, [this, request](const FetchResult& result) {
    request->result.also_stored = result.stored;
    request->result.store_error = result.store_error;
    request->result.was_interrupted = request->result.was_interrupted || result.was_interrupted;
    finish(request);
  });
}

// A notice makes the vault no holder of that frame, for every machine, and so whoever has its blocks sends them again.
void FrameReader::confirm_damage(const Span& frame) {
  if (std::exchange(is_confirming_, true)) return;
  const auto confirm = [frame](vault::Session& session) {
    vault::Objects& objects = session.objects();
    const auto again = read_frames(objects, *frame.pack, 0, frame.pack->frames());
    vault::Notice notice{objects.wall_time()};
    for (uint32_t index = 0; again && index < again->size(); ++index) {
      if ((*again)[index].empty()) notice.damaged[frame.pack->holder].insert(index);
    }
    if (notice.damaged.empty()) return;
    log::warning("{} of a vault is damaged, or has been changed", frame.pack->holder_name().path());
    session.look(objects.write(vault::Kind::notice, notice.encode()));
  };
  link_.run(confirm, [this](const Outcome& error) {
    loop_.start_timer(loop_.now() + (error ? kFramesKeptFor : 0s), [this] { is_confirming_ = false; });
  });
}

}  // namespace vmroam

#include "agent/transfer/block_server.hpp"

#include "agent/transfer/whole_blocks.hpp"
#include "common/compression.hpp"
#include "common/hash.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/messages.pb.h"

namespace vmroam {
namespace {

// Twice what a well-behaved peer has outstanding.
constexpr uint64_t kMaxBytesPerPeer = 100 * kMiB;
// The rest of the background threads stay free for syncs and compaction.
constexpr size_t kMaxBackgroundJobs = 2;
constexpr int kPromptLevel = 1;
constexpr int kBackgroundLevel = 6;

}  // namespace

struct BlockServer::Job {
  Asker asker;
  wire::Fetch fetch;
  std::vector<Piece> wanted;
  wire::Message reply;
  Bytes data;
  uint64_t served_bytes = 0;

  bool in_background() const { return fetch.priority() == wire::Fetch::BACKGROUND; }
  uint64_t cost_bytes() const { return bytes_in(wanted) + kBlockBytes; }

  void run(Store& store) {
    wire::Blocks& blocks = *reply.mutable_blocks();
    data.reserve(bytes_in(wanted) + 4 * kKiB);  // with room for the bulk message's message
    std::vector<Piece> served = store.read_pieces(wanted, data);
    // The asker's bits count the blocks that it asked for.
    if (!fetch.skip().empty() && served != wanted) {
      served.clear();
      data.clear();
    }
    encode(served, blocks.mutable_pieces());
    if (fetch.hashes_only()) {
      for_each_block(served, [&](size_t offset, size_t size, ptrdiff_t block) {
        if (block >= 0) blocks.add_hashes(checksum(ByteView(data).subspan(offset, size)));
      });
      data = Bytes();
      return;
    }
    served_bytes = data.size();
    if (!fetch.skip().empty()) leave_out_skipped(served, blocks);
    if (fetch.compress() && !data.empty()) {
      Bytes packed = compress(data, in_background() ? kBackgroundLevel : kPromptLevel);
      blocks.set_compressed(packed.size() < data.size());
      if (blocks.compressed()) data = std::move(packed);
    }
  }

  void leave_out_skipped(const std::vector<Piece>& served, wire::Blocks& blocks) {
    const BlockBits skip(fetch.skip());
    Bytes kept;
    Bytes skipped;
    for_each_block(served, [&](size_t offset, size_t size, ptrdiff_t block) {
      Bytes& into = skip.has(block) ? skipped : kept;
      into.insert(into.end(), &data[offset], &data[offset] + size);
    });
    blocks.set_skipped_digest(std::string(text_of(digest(skipped))));
    data = std::move(kept);
  }
};

BlockServer::BlockServer(Loop& loop, Mesh& mesh, BulkMessages& bulk_messages, Store& store)
    : loop_(loop), mesh_(mesh), bulk_messages_(bulk_messages), store_(store) {
  mesh.handle(wire::Message::kFetch, [this](const Incoming& incoming) { accept(incoming); });
}

double BlockServer::bytes_per_second(MachineId peer) const {
  const auto found = rates_.find(peer);
  return found == rates_.end() ? 0 : found->second.bytes_per_second(loop_.now());
}

void BlockServer::accept(const Incoming& incoming) {
  auto job = std::make_shared<Job>();
  job->asker = static_cast<const Asker&>(incoming);
  job->fetch = incoming.message.fetch();
  const std::vector<Piece> pieces = decode(job->fetch.pieces());
  if (pieces.size() > kMaxFetchBytes / kSectorBytes || bytes_in(pieces) > kMaxFetchBytes) fail("a fetch is too large");
  for (const Piece& piece : pieces) append_piece(job->wanted, piece);
  uint64_t& accepted = accepted_bytes_[incoming.from];
  if (accepted + bulk_messages_.queued_bytes(incoming.from) > kMaxBytesPerPeer) fail("too many fetches at once");
  accepted += job->cost_bytes();

  if (job->in_background()) {
    background_.push_back(job);
    return start_jobs();
  }
  loop_.offload(
      Loop::Urgency::urgent, [this, job] { job->run(store_); },
      [this, job](const Outcome& error) { finish(*job, error); });
}

void BlockServer::start_jobs() {
  for (; background_running_ < kMaxBackgroundJobs && !background_.empty(); background_.pop_front()) {
    ++background_running_;
    const std::shared_ptr<Job>& job = background_.front();
    loop_.offload(
        Loop::Urgency::background, [this, job] { job->run(store_); },
        [this, job](const Outcome& error) {
          --background_running_;
          start_jobs();
          finish(*job, error);
        });
  }
}

void BlockServer::finish(Job& job, const Outcome& error) {
  const MachineId peer = job.asker.from;
  accepted_bytes_[peer] -= job.cost_bytes();
  if (error) {
    job.reply.Clear();
    job.data.clear();
  }
  job.reply.mutable_blocks()->set_id(job.fetch.id());
  rates_[peer].add(loop_.now(), job.served_bytes);
  if (job.fetch.priority() == wire::Fetch::MISS) {
    mesh_.routes().send(peer, Lane::urgent, job.asker.route, job.reply, job.data);
  } else {
    // Hashes are tiny, and the next request waits for them.
    const bool behind = job.in_background() && !job.fetch.hashes_only();
    bulk_messages_.send(peer, job.asker.route,
                        behind ? BulkMessages::TrafficClass::background : BulkMessages::TrafficClass::foreground,
                        job.reply, std::move(job.data));
  }
}

}  // namespace vmroam

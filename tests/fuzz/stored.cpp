// What comes from a disk, or from QEMU: the log, and a guest's memory.
#include "agent/memory/mirror_feed.hpp"
#include "agent/memory/mirror_receiver.hpp"
#include "agent/memory/stream_parts.hpp"
#include "agent/store/compactor.hpp"
#include "common/wire/codec.hpp"
#include "common/wire/moving.pb.h"
#include "tests/fuzz/targets.hpp"
#include "tests/support/migration.hpp"
#include "tests/support/temporary_folder.hpp"

namespace vmroam::testing {
namespace {

constexpr uint64_t kSalt = 5;
const StoreOptions kFuzzedStore{MachineId{1}, kSalt, {}};

// Gives each record its checksums, which no fuzzer would guess. From the first that cannot be one, all stays as it is.
Bytes sealed(ByteView input) {
  Bytes log(input.begin(), input.end());
  for (size_t at = 0; at + sizeof(RecordHeader) <= log.size();) {
    RecordHeader header;
    std::memcpy(&header, &log[at], sizeof header);
    if (header.magic != kRecordMagic || header.payload_bytes > log.size() - at - sizeof header) break;
    if (header.has_blocks() && (header.range.empty() || header.range.sectors() > kMaxRecordSectors)) break;
    const auto payload = log.begin() + static_cast<ptrdiff_t>(at + sizeof header);
    Bytes data(payload, payload + static_cast<ptrdiff_t>(header.payload_bytes));
    data.resize(header.has_blocks() && !header.is_packed() ? header.range.bytes()
                                                           : data.size() - std::min(data.size(), kChecksumBytes));
    if (RecordCodec::size_for(header, data) != header.record_bytes()) break;
    RecordCodec(kSalt).encode(header, data, {1, static_cast<uint32_t>(at)},
                              ByteSpan(log).subspan(at, header.record_bytes()));
    at += header.record_bytes();
  }
  return log;
}

Bytes good_log() {
  MemoryFileSystem disk(1);
  Store store(disk, "/store", kFuzzedStore);
  const VmId vm{1};
  Layout layout;
  layout.put("vda", VolumeKind::disk, kMiB);
  store.open_head(vm, {}, layout);
  store.write(vm, {7, 9}, Bytes(2 * kSectorBytes, 1));
  store.zero(vm, {8, 20});
  store.pin(vm, "kept", store.cut(vm, {}));
  store.put_volume(vm, "nvram", VolumeKind::firmware, Bytes(9, 2));
  store.fill({{{{MachineId{2}, 1}, 1}, {0, 1}}}, Bytes(kSectorBytes, 3));
  store.copy_checkpoint(VmId{2}, {}, *store.close_head(vm, {}), layout, {});
  store.drop(vm);
  store.sync();
  Bytes log(store.log().end().offset + sizeof(RecordHeader));
  store.log().read({1, 0}, log);
  return log;
}

void open_log(ByteView input) {
  MemoryFileSystem disk(1);
  std::optional<Store> store(std::in_place, disk, "/store", kFuzzedStore);
  store.reset();
  disk.open(segment_path("/store", 1), FileSystem::IfMissing::create)->write(0, sealed(input));
  store.emplace(disk, "/store", kFuzzedStore);
  Bytes data(32 * kSectorBytes);
  for (const VmId vm : store->vms()) {
    for (const auto& [name, checkpoint] : store->pins(vm)) store->read({vm, checkpoint}, {0, 32}, data, Blocking::wait);
  }
  Compactor(*store).step(true);
}

// The offer's length in one byte, the offer, and the delivery.
Bytes good_pages() {
  Side from;
  Side to;
  Random random(1);
  wire::PageOffer offer;
  wire::PageAnswer answer;
  wire::PageDelivery delivery;
  const OutgoingBatch batch(split(Stream({Bytes(kPageBytes, 1), {}, Bytes(kPageBytes, 2)}).bytes, random).at(0),
                            from.known_pages, from.history, offer);
  const IncomingBatch incoming(offer, to.known_pages, answer);
  batch.deliver(answer, 1, delivery);
  return copy_of(static_cast<char>(offer.ByteSizeLong()) + offer.SerializeAsString() + delivery.SerializeAsString());
}

}  // namespace

FuzzTarget log_target() {
  return {open_log, [] { return std::vector<Bytes>{good_log()}; }};
}

FuzzTarget stream_target() {
  const auto run = [](ByteView input) {
    Random random(input.size());
    Bytes out;
    const Outcome error = attempt([&] {
      for (const MemoryBatch& batch : split(input, random)) append(out, batch.joined());
    });
    invariant(!error && text_of(out) == text_of(input), "any stream comes back byte for byte");
  };
  return {run, [] { return std::vector{Stream({{}, {}}, 2).bytes, Stream({Bytes(kPageBytes, 1), {}}).bytes}; }};
}

FuzzTarget pages_target() {
  const auto run = [](ByteView input) {
    static Side side;
    if (input.empty()) return;
    const std::string_view rest = text_of(input).substr(1);
    const size_t length = std::min<size_t>(input[0], rest.size());
    wire::PageAnswer answer;
    IncomingBatch(parse<wire::PageOffer>(rest.substr(0, length), "an offer"), side.known_pages, answer)
        .assemble(parse<wire::PageDelivery>(rest.substr(length), "a delivery"), side.known_pages)
        .joined();
  };
  return {run, [] { return std::vector<Bytes>{good_pages()}; }};
}

// The first byte says how long the head of a stream is, and the rest after that is a message with pages.
FuzzTarget mirror_target() {
  const auto run = [](ByteView input) {
    static Side side;
    static const TemporaryFolder folder;
    if (input.empty()) return;
    const ByteView head = input.subspan(1).first(std::min<size_t>(input[0], input.size() - 1));
    const std::string_view message = text_of(input.subspan(1 + head.size()));
    Mirror mirror(folder.path + "/mirror");
    mirror.shape(2 * kGroupPages, std::nullopt);
    mirror.load();
    TailPacker packer(mirror);
    packer.add(input);
    packer.end();
    Bytes tail;
    while (const std::optional<wire::StreamPart> part = packer.next()) append(tail, unpack_part(*part, mirror));
    invariant(std::ranges::equal(tail, input), "a tail arrives as it was");
    attempt([&] { unpack_part(parse<wire::StreamPart>(message, "a part"), mirror); });

    const auto pages = parse<wire::MirrorPages>(message, "pages");
    MirrorFeed feed(mirror, {head.begin(), head.end()});
    Bytes room(16 * kPageBytes);
    feed.fill(room);
    MirrorReceiver(mirror, side.index, std::bind_front(&MirrorFeed::note_change, &feed)).take(pages);
    while (feed.has_more()) invariant(feed.fill(room) != 0, "a feed gets on");
  };
  const auto seeds = [] {
    std::vector<Bytes> inputs;
    const Bytes head = head_of(Stream({{}, {}, {}}).bytes);
    for (int form = wire::MirrorPages::Form_MIN; form <= wire::MirrorPages::Form_MAX; ++form) {
      wire::MirrorPages pages;
      pages.set_form(static_cast<wire::MirrorPages::Form>(form));
      pages.add_steps(1);
      pages.add_hashes(1);
      pages.add_sources(2);
      pages.set_packed(std::string(text_of(compress(Bytes(kPageBytes, 1), 1))));
      append(inputs.emplace_back(1, head.size()), head);
      append(inputs.back(), bytes_of(pages.SerializeAsString()));
    }
    return inputs;
  };
  return {run, seeds};
}

}  // namespace vmroam::testing

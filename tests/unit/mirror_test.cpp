#include <doctest/doctest.h>

#include <fstream>
#include <list>

#include "agent/memory/mirror_feed.hpp"
#include "agent/memory/mirror_receiver.hpp"
#include "agent/memory/mirror_update.hpp"
#include "agent/memory/page_sample.hpp"
#include "agent/memory/page_stores.hpp"
#include "agent/memory/stream_parts.hpp"
#include "tests/support/migration.hpp"
#include "tests/support/temporary_folder.hpp"

namespace vmroam::testing {
namespace {

constexpr uint64_t kGuestPages = 150;
constexpr TagKey kTestKey{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16};

// An empty page stands for zeroes.
using GuestMemory = std::vector<Bytes>;

void change_page(GuestMemory& memory, uint64_t number, Random& random) {
  Bytes& page = memory[number];
  if (const uint64_t roll = random.below(10); roll < 5 && !page.empty()) {
    ++page[random.below(kPageBytes)];
  } else {
    page = roll < 7 ? random.bytes(kPageBytes) : (roll < 9 ? Bytes(memory[random.below(memory.size())]) : Bytes());
  }
}

struct MirrorSide : Side {
  MirrorSide() {
    mirror.shape(4 * kGroupPages, kTestKey);
    mirror.load();
  }

  TemporaryFolder folder;
  Mirror mirror{folder.path + "/mirror"};
};

// A sender and its receiver, with messages that wait in both directions.
struct Conversation {
  Conversation(Mirror& ours, MirrorSide& peer)
      : sender(ours, reply_of(ours, peer.mirror), false,
               [this](const wire::ChannelMessage& message) { out.push_back(message); }),
        receiver(peer.mirror, peer.index, [this](uint64_t number) {
          if (feed) feed->note_change(number);
        }) {}

  static wire::MirrorReply reply_of(Mirror& ours, Mirror& theirs) {
    wire::MirrorOffer offer;
    describe_mirror(ours, offer);
    return reply_to(offer, theirs).mirror_reply();
  }

  void step(Random& random) {
    if (random.percent(30)) sender.pump(random.between(1, 100'000));
    if (random.percent(10)) sender.flush();
    if (!out.empty() && random.percent(50)) {
      back.push_back(receiver.take(out.front().mirror_pages()));
      if (spoils_answers && back.back().has_answer()) (*back.back().mutable_answer()->mutable_digest())[0] ^= 1;
      out.pop_front();
    }
    if (!back.empty() && random.percent(50)) {
      REQUIRE(sender.handle(back.front()));
      back.pop_front();
    }
    if (feed && random.percent(10)) load(random);
  }

  void load(Random& random) {
    Bytes room(random.between(MirrorFeed::kLeastRoom, 10 * kPageBytes));
    append(loaded, ByteView(room).first(feed->fill(room)));
  }

  void finish(Random& random) {
    while (!sender.is_idle()) step(random);
    while (feed && feed->has_more()) load(random);
  }

  std::deque<wire::ChannelMessage> out, back;
  MirrorSender sender;
  MirrorReceiver receiver;
  std::optional<MirrorFeed> feed;
  Bytes loaded;
  bool spoils_answers = false;
};

void sweep_all(
    MirrorUpdate& update, const GuestMemory& memory, const Task& between = [] {}) {
  for (uint64_t number = 0; number < memory.size(); ++number) {
    if (!memory[number].empty()) update.sweep(number, memory[number]);
    between();
  }
  update.sweep_to(memory.size());
  update.end_sweep();
}

// Returns the bytes that a whole round has taken.
uint64_t send_round(const GuestMemory& memory, MirrorSide& from, MirrorSide& to, Random& random) {
  Conversation conversation(from.mirror, to);
  MirrorUpdate update(from.mirror);
  update.senders = {&conversation.sender};
  sweep_all(update, memory);
  conversation.finish(random);
  REQUIRE(from.mirror.root() == to.mirror.root());
  return conversation.sender.done_bytes();
}

// What a new QEMU would have after that stream, in which its ROM must have become zeroes.
GuestMemory memory_in(ByteView stream) {
  StreamParser parser;
  copy_bytes(stream, parser.room(stream.size()));
  parser.fed(stream.size());
  GuestMemory memory(kGuestPages);
  memory.emplace_back(kPageBytes, 1);
  while (const std::optional<StreamParser::Item> item = parser.next()) {
    REQUIRE(item->kind != StreamParser::Item::Kind::other);
    if (item->kind == StreamParser::Item::Kind::page || item->kind == StreamParser::Item::Kind::zeroes)
      memory.at(item->number).assign(item->page().begin(), item->page().end());
  }
  REQUIRE(parser.is_past_pages());
  REQUIRE(memory.back().empty());
  memory.pop_back();
  return memory;
}

TEST_CASE("a guest that goes on changing arrives whole, whatever the mirrors held and however messages are delayed") {
  const Bytes head = head_of(Stream(GuestMemory(kGuestPages)).bytes);
  for (uint64_t seed = 0; seed < 12; ++seed) {
    CAPTURE(seed);
    Random random(seed);
    GuestMemory memory = random_pages(random, kGuestPages);
    std::array<MirrorSide, 3> sides;
    for (size_t turn = 0; turn < 6; ++turn) {
      MirrorSide& source = sides.at(random.below(sides.size()));
      for (uint64_t changes = random.below(80); changes > 0; --changes)
        change_page(memory, random.below(kGuestPages), random);
      MirrorUpdate update(source.mirror);
      std::list<Conversation> conversations;
      for (MirrorSide& peer : sides) {
        if (&peer == &source || random.percent(25)) continue;
        Conversation& conversation = conversations.emplace_back(source.mirror, peer);
        conversation.spoils_answers = random.percent(10);
        conversation.loaded = conversation.feed.emplace(peer.mirror, head).beginning();
        update.senders.push_back(&conversation.sender);
      }
      const Task step = [&] {
        for (Conversation& conversation : conversations) conversation.step(random);
      };
      sweep_all(update, memory, step);
      for (uint64_t changes = random.below(200); changes > 0; --changes) {
        const uint64_t number = random.below(random.percent(60) ? 8 : kGuestPages);
        change_page(memory, number, random);
        update.put(number, memory[number], random.percent(50) ? MirrorSender::Offer::yes : MirrorSender::Offer::no);
        if (random.percent(50)) step();
      }
      if (random.percent(30)) continue;  // it is broken off
      for (Conversation& conversation : conversations) {
        conversation.finish(random);
        append(conversation.loaded, conversation.feed->ending());
        REQUIRE((memory_in(conversation.loaded) == memory));
      }
    }
  }
}

TEST_CASE("between mirrors only what has changed crosses, and not even that if the peer has it anywhere") {
  Random random(1);
  GuestMemory memory(kGuestPages);
  for (Bytes& page : memory) page = random.bytes(kPageBytes);
  MirrorSide home;
  MirrorSide work;
  work.store.open_head(VmId{1}, {}, Layout());
  for (uint64_t number = 0; number < 100; ++number)
    work.store.write(VmId{1}, {number * kBlockSectors, (number + 1) * kBlockSectors}, memory[number]);
  work.index.catch_up(kGiB);
  std::fill(memory.begin() + 120, memory.end(), memory[110]);

  CHECK(send_round(memory, home, work, random) / kPageBytes == 20);
  CHECK(send_round(memory, home, work, random) == 0);
  work.mirror.unload();
  work.mirror.load();
  CHECK(send_round(memory, work, home, random) == 0);
  for (Bytes& page : memory) ++page[random.below(kPageBytes)];
  CHECK(send_round(memory, home, work, random) < kPageBytes);

  memory[5] = memory[100];
  CHECK(send_round(memory, home, work, random) < 100);
  MirrorSide stranger;
  CHECK(send_round(memory, stranger, work, random) < kPageBytes);
}

TEST_CASE("a page that only seems to have been found is sent after all") {
  Random random(1);
  const GuestMemory memory{random.bytes(kPageBytes)};
  MirrorSide home;
  MirrorSide work;
  work.index.elsewhere = [&](uint64_t, ByteSpan page) { return copy_bytes(Bytes(kPageBytes, 7), page), true; };
  CHECK(send_round(memory, home, work, random) > kPageBytes);
}

TEST_CASE("a mirror that has rotted feeds QEMU nothing of it, and the next round mends it") {
  Random random(1);
  const GuestMemory memory{random.bytes(kPageBytes), random.bytes(kPageBytes)};
  MirrorSide home;
  MirrorSide work;
  send_round(memory, home, work, random);
  std::fstream(work.folder.path + "/mirror").seekp(2 * kPageBytes + 9) << "rot";
  MirrorFeed feed(work.mirror, head_of(Stream(memory).bytes));
  Bytes room(8 * kPageBytes);
  CHECK(attempt([&] { feed.fill(room); }).value().system_error() == kMirrorFailed);
  work.mirror.load();
  CHECK(send_round(memory, home, work, random) / kPageBytes == 1);
}

TEST_CASE("mirrors keep to their capacity, leave the rest to the cache, and go with their VMs") {
  const TemporaryFolder folder;
  constexpr uint64_t kPages = kMiB / kPageBytes;
  constexpr VmId kOne{1}, kTwo{2};
  uint64_t room = 0;
  std::optional<Mirrors> mirrors;
  const auto start = [&] {
    mirrors.emplace(real_file_system(), folder.path, 3 * kMiB / 2, [&](uint64_t bytes) { room = bytes; });
  };
  const auto files = [&] { return real_file_system().list(folder.path).size(); };
  start();
  const Bytes page(kPageBytes, 1);
  mirrors->lease(kOne, kPages, std::nullopt);
  CHECK(room == 3 * kMiB / 2);
  mirrors->lease(kOne, kPages, std::nullopt)->mirror.write(3, page);
  mirrors->tidy({kOne});
  CHECK(room == kMiB / 2);
  CHECK_FALSE(mirrors->lease(kTwo, kPages, std::nullopt));
  CHECK(mirrors->refusals().at(kTwo).find("memory_cache") != std::string::npos);

  start();
  Bytes found(kPageBytes);
  mirrors->keep_loaded(kOne);
  CHECK((mirrors->find(checksum(page), found) && found == page));
  namespace fs = std::filesystem;
  fs::last_write_time(folder.path + "/0000000000000001.mirror", fs::file_time_type::clock::now() - 25h);
  Mirrors::Lease lease = mirrors->lease(kTwo, kPages, std::nullopt);
  REQUIRE(lease);
  CHECK(files() == 1);

  mirrors->tidy({kOne});
  CHECK(lease->is_wanted);
  lease.reset();
  mirrors->tidy({kOne});
  CHECK(files() == 0);
  CHECK(room == 3 * kMiB / 2);
}

TEST_CASE("mirrors and the cache of pages leave a disk that runs short to the store") {
  const TemporaryFolder folder;
  Side side;
  MemoryFileSystem files(1);
  PageStores pages(side.store, side.index, files, folder.path, 16 * kMiB);
  pages.mirrors().lease(VmId{1}, kGroupPages, std::nullopt)->mirror.write(3, Bytes(kPageBytes, 1));
  pages.mirrors().tidy({VmId{1}});
  Random random(1);
  Bytes found(kPageBytes);
  const auto keep_new_pages = [&] {
    Bytes page;
    for (int count = 0; count < 300; ++count)
      page = random.bytes(kPageBytes), pages.known().cache.keep(checksum(page), page);
    return checksum(page);
  };
  const uint64_t early = keep_new_pages();
  const auto tidy_with = [&](uint64_t free_bytes) {
    files.reported_free_bytes = free_bytes;
    pages.known().cache.give_way();
    pages.mirrors().tidy({VmId{1}});
  };

  tidy_with(3 * kGiB / 2);
  CHECK_FALSE(pages.known().cache.find(keep_new_pages(), found));
  CHECK_FALSE(pages.known().cache.takes_pages());
  CHECK(pages.known().cache.find(early, found));
  CHECK(real_file_system().list(folder.path).size() == 1);
  tidy_with(kGiB / 2);
  CHECK_FALSE(pages.known().cache.find(early, found));
  CHECK(real_file_system().list(folder.path).empty());
}

TEST_CASE("a search loads a mirror only for saved memory that is on its way here") {
  const TemporaryFolder folder;
  const Bytes page(kPageBytes, 1);
  Side home;
  Side work;
  PageStores pages(work.store, work.index, real_file_system(), folder.path, 16 * kMiB);
  Mirrors::Lease lease = pages.mirrors().lease(VmId{1}, kGroupPages, std::nullopt);
  lease->mirror.write(3, page);
  lease->mirror.unload();
  lease.reset();

  bool is_memory = false;
  SUBCASE("a disk") {}
  SUBCASE("saved memory") { is_memory = true; }
  home.store.open_head(VmId{1}, {}, Layout());
  home.store.put_volume(VmId{1}, "volume", is_memory ? VolumeKind::memory : VolumeKind::disk, page);
  work.store.pin(VmId{1}, kLatestPin, home.store.cut(VmId{1}, {}));
  Bytes found(kPageBytes);
  CHECK(work.index.find(checksum(page), found) == is_memory);
}

// Adds a picture as a virtio video card saves it. The guest's pages from `first` on back it.
void add_picture(Bytes& tail, ByteView pixels, uint64_t first) {
  const uint64_t pieces = pixels.size() / kPageBytes + 1;
  for (const uint64_t word : {uint64_t{7}, uint64_t{250}, uint64_t{pixels.size() / 1000}, uint64_t{2}, pieces})
    append_big_endian(tail, word, 4);
  for (uint64_t piece = 0; piece < pieces; ++piece) {
    append_big_endian(tail, (first + piece) * kPageBytes, 8);
    append_big_endian(tail, kPageBytes, 4);
  }
  append(tail, pixels);
}

TEST_CASE("the pictures in a stream's tail cross as pages of the mirror, however the tail is cut") {
  for (uint64_t seed = 0; seed < 10; ++seed) {
    CAPTURE(seed);
    Random random(seed);
    MirrorSide side;
    const Bytes memory = random.bytes(side.mirror.pages() * kPageBytes);
    for (uint64_t number = 0; number < side.mirror.pages(); ++number)
      side.mirror.write(number, ByteView(memory).subspan(number * kPageBytes, kPageBytes));
    Bytes tail;
    for (int count = 0; count < 4; ++count) {
      tail.resize(tail.size() + random.below(300'000));
      const uint64_t first = random.below(50);
      add_picture(tail, ByteView(memory).subspan(first * kPageBytes, random.between(300, 800) * 1000), first);
      ++tail[tail.size() - random.between(1, 300'000)];  // the guest has drawn there since
    }

    TailPacker packer(side.mirror);
    Bytes arrived;
    size_t crossed = 0;
    const auto send = [&] {
      while (const std::optional<wire::StreamPart> part = packer.next()) {
        crossed += part->ByteSizeLong();
        append(arrived, unpack_part(*part, side.mirror));
      }
    };
    for (size_t at = 0, size = 0; at < tail.size(); at += size, send()) {
      size = std::min<size_t>(random.between(1, 400'000), tail.size() - at);
      packer.add(ByteView(tail).subspan(at, size));
    }
    packer.end();
    send();
    REQUIRE((arrived == tail));
    CHECK(crossed < tail.size() / 20);
  }
}

TEST_CASE("a compressor's parts can each have another level") {
  Random random(1);
  Compressor compressor;
  Decompressor decompressor;
  const Bytes data = random.bytes(300'000);
  int last = 0;
  for (const int level : {1, 1, 9, 9, 3, 3}) {
    const Bytes packed = compressor.add(data, level);
    CHECK((packed.size() < 1000) == (std::exchange(last, level) == level));
    Bytes out(data.size());
    decompressor.add(packed, out);
    CHECK((out == data));
  }
}

TEST_CASE("pages are packed harder while the link is what they wait for, and never again too hard") {
  PackingEffort effort(true);
  Instant now;
  const auto work_for = [&](Duration time, int busy_at_level) {
    for (const Instant end = now + time; now < end; now += 100ms)
      effort.note(now, now + (effort.level() >= busy_at_level ? 100ms : 10ms), true);
  };
  work_for(1min, 9);
  CHECK(effort.level() == 6);
  work_for(1min, 1);
  CHECK(effort.level() == 1);
}

// A guest that changes so much of its memory in each look, of which a twentieth crosses.
struct WarmedDay {
  void pass(Duration time, uint64_t new_bytes, uint64_t hot_bytes) {
    for (const Instant end = now + time; now < end; now += 8s) {
      settled += new_bytes;
      if (!warming.is_due(now, {settled + hot_bytes, new_bytes + hot_bytes}, 10min)) continue;
      const uint64_t cost = (std::exchange(settled, 0) + hot_bytes) / 20;
      warming.note_round(now, cost);
      sent += cost;
      ++rounds;
    }
  }

  Warming warming;
  Instant now = Instant() + 24h;
  uint64_t settled = 0, sent = 0, rounds = 0;
};

TEST_CASE("warm memory keeps to its share of the link, rests with the guest, and goes soon after the person") {
  WarmedDay working;
  working.pass(8h, 2 * kMiB, 80 * kMiB);
  CHECK(working.sent < 1'100'000'000);
  CHECK(working.sent > 800'000'000);

  WarmedDay idle;
  idle.pass(8h, 0, 40 * kMiB);
  CHECK(idle.rounds <= 9);

  for (const Duration work : {100s, 500s, 1000s}) {
    WarmedDay leaving;
    leaving.pass(work, 8 * kMiB, 40 * kMiB);
    leaving.pass(48s, 0, 2 * kMiB);
    CHECK(leaving.settled < Warming::kWorthBytes);
  }
}

}  // namespace
}  // namespace vmroam::testing

// Migration streams, and a machine's side of the page codec.
#pragma once

#include "agent/memory/page_codec.hpp"
#include "agent/store/store.hpp"
#include "tests/support/memory_file_system.hpp"

namespace vmroam::testing {

// As QEMU writes them.
struct Stream {
  explicit Stream(const std::vector<Bytes>& pages, int passes = 1) {
    put(0x5145564d00000003, 8).put(0x07, 1).put(2, 4).put(0x7063, 2);
    put(0x01, 1).put(2, 4).name("ram").put(4, 8).put((pages.size() + 1) * kPageBytes | 0x04, 8);
    name("pc.ram").put(pages.size() * kPageBytes, 8).name("rom").put(kPageBytes, 8).put(0x10, 8).put(0x7e, 1).put(2, 4);
    for (int pass = 0; pass < passes; ++pass) {
      if (pass + 1 == passes && pass != 0) put(0x08, 1).put(11, 2).put(0, 2);
      put(pass + 1 < passes ? 0x02 : 0x03, 1).put(2, 4);
      for (size_t index = 0; index < pages.size(); ++index) {
        put(index * kPageBytes | (pages[index].empty() ? 0x02 : 0x08) | (index == 0 ? 0 : 0x20), 8);
        if (index == 0) name("pc.ram");
        append(bytes, pages[index].empty() ? Bytes(1) : pages[index]);
      }
      put(0x10, 8).put(0x7e, 1).put(2, 4);
    }
    put(0x04, 1).name("the state of the devices");
  }

  Stream& put(uint64_t value, size_t count) {
    while (count-- > 0) bytes.push_back(static_cast<uint8_t>(value >> 8 * count));
    return *this;
  }
  Stream& name(std::string_view text) { return append(put(text.size(), 1).bytes, bytes_of(text)), *this; }

  Bytes bytes;
};

// Returns all that a stream has before its pages.
inline Bytes head_of(ByteView stream) {
  StreamParser parser;
  copy_bytes(stream, parser.room(stream.size()));
  parser.fed(stream.size());
  Bytes head;
  for (auto item = parser.next(); item && item->kind == StreamParser::Item::Kind::head; item = parser.next())
    append(head, item->bytes);
  return head;
}

inline std::vector<Bytes> random_pages(Random& random, size_t count) {
  std::vector<Bytes> pages(count);
  for (Bytes& page : pages) page = random.bytes(random.percent(20) ? 0 : kPageBytes);
  return pages;
}

inline std::vector<MemoryBatch> split(ByteView stream, Random& random, StreamSplitter splitter = StreamSplitter()) {
  std::vector<MemoryBatch> batches;
  for (bool open = true; open;) {
    const size_t count = std::min<size_t>(stream.size(), random.between(1, random.percent(50) ? 9 : 20'000));
    copy_bytes(stream.first(count), splitter.parser().room(count));
    splitter.parser().fed(count);
    stream = stream.subspan(count);
    open = count != 0;
    if (!open) splitter.parser().end();
    while (splitter.split(16) || (!open && !splitter.is_empty())) batches.push_back(splitter.take());
  }
  return batches;
}

struct Side {
  explicit Side(uint64_t cache_bytes = 4 * kMiB) : cache(disk, "/memory", cache_bytes) {
    index.elsewhere = [this](uint64_t hash, ByteSpan page) { return cache.find(hash, page); };
  }

  MemoryFileSystem disk{1};
  Store store{disk, "/store", {MachineId{1}, 1, {}}};
  HashIndex index{disk, "/store/hashes", store.log()};
  PageCache cache;
  KnownPages known_pages{index, cache};
  PageHistory history;
};

}  // namespace vmroam::testing

#include "tests/support/memory_file_system.hpp"

#include <set>

#include "common/error.hpp"
#include "common/model/ranges.hpp"
#include "tests/support/sqlite_vfs.hpp"

namespace vmroam::testing {
namespace {

bool lies_in(const std::string& path, const std::string& directory) {
  return path.substr(0, path.rfind('/')) == directory;
}

}  // namespace

struct MemoryFileSystem::Inode {
  // With no data, it sets the size.
  struct Change {
    uint64_t offset;
    Bytes data;
  };

  Bytes current;
  Bytes durable;
  std::vector<Change> unsynced;
  std::map<uint64_t, uint8_t> rotten;

  static void apply(Bytes& file, uint64_t offset, ByteView data) {
    file.resize(data.empty() ? offset : std::max<uint64_t>(file.size(), offset + data.size()));
    copy_bytes(data, ByteSpan(file).subspan(offset));
  }

  void change(uint64_t offset, ByteView data) {
    apply(current, offset, data);
    rotten.erase(rotten.lower_bound(offset), data.empty() ? rotten.end() : rotten.lower_bound(offset + data.size()));
    unsynced.push_back({offset, Bytes(data.begin(), data.end())});
  }

  void sync() {
    for (const Change& each : std::exchange(unsynced, {})) apply(durable, each.offset, each.data);
  }

  // Each sector of each write reaches the disk or does not.
  void lose_power(Random& random) {
    const uint64_t luck = std::array<uint64_t, 4>{0, 50, 95, 100}.at(random.below(4));
    for (const Change& each : std::exchange(unsynced, {})) {
      if (each.data.empty() && random.percent(luck)) apply(durable, each.offset, {});
      for_each_aligned({each.offset, each.offset + each.data.size()}, kSectorBytes, [&](SectorRange part) {
        if (random.percent(luck))
          apply(durable, part.start, ByteView(each.data).subspan(part.start - each.offset, part.end - part.start));
      });
    }
    current = durable;
  }
};

class MemoryFileSystem::OpenFile final : public File {
 public:
  OpenFile(MemoryFileSystem& system, std::shared_ptr<Inode> inode) : system_(system), inode_(std::move(inode)) {}

  size_t read(uint64_t offset, ByteSpan out) override {
    const ByteView rest = ByteView(inode_->current).subspan(std::min<uint64_t>(offset, inode_->current.size()));
    const size_t count = std::min(rest.size(), out.size());
    copy_bytes(rest.first(count), out);
    for (const auto& [at, bits] : inode_->rotten) {
      if (!system_.hides_rot && at >= offset && at < offset + count) out[at - offset] ^= bits;
    }
    return count;
  }

  bool read_cached(uint64_t offset, ByteSpan out) override {
    return system_.random_.percent(80) && read(offset, out) == out.size();
  }

  void write(uint64_t offset, ByteView data) override {
    if (data.empty()) return;
    system_.count_change();
    size_t count = system_.is_dead() ? system_.random_.below(data.size()) : data.size();
    if (system_.capacity_bytes) {
      const uint64_t limit =
          inode_->current.size() + *system_.capacity_bytes - std::min(*system_.capacity_bytes, system_.used_bytes());
      count = std::min<uint64_t>(count, limit - std::min(limit, offset));
    }
    if (count != 0) inode_->change(offset, data.first(count));
    if (count != data.size()) fail_system("write", "a file in memory", system_.is_dead() ? EIO : ENOSPC);
  }

  void truncate(uint64_t size) override {
    system_.count_change();
    inode_->change(size, {});
  }

  void allocate(uint64_t size) override { write(size_bytes(), Bytes(size - std::min(size, size_bytes()))); }

  uint64_t size_bytes() override { return inode_->current.size(); }

  void sync() override {
    system_.count_change();
    if (std::exchange(system_.fail_next_sync, false)) {
      system_.a_sync_has_failed = true;
      inode_->lose_power(system_.random_);  // and a second sync would succeed
      fail_system("sync", "a file in memory", EIO);
    }
    inode_->sync();
  }

 private:
  MemoryFileSystem& system_;
  std::shared_ptr<Inode> inode_;
};

class MemoryFileSystem::Vfs : public SqliteVfs {
  using SqliteVfs::SqliteVfs;
};

MemoryFileSystem::MemoryFileSystem(uint64_t seed) : random_(seed), vfs_(std::make_unique<Vfs>(*this)) {}
MemoryFileSystem::~MemoryFileSystem() = default;

const char* MemoryFileSystem::sqlite_vfs() { return vfs_->name(); }

void MemoryFileSystem::count_change() {
  if (is_dead()) fail_system("change", "a file after the end", EIO);
  if (changes_left_) --*changes_left_;
}

std::unique_ptr<File> MemoryFileSystem::open(const std::string& path, IfMissing if_missing) {
  if (!exists(path)) {
    if (if_missing == IfMissing::fail) fail_system("open", path, ENOENT);
    count_change();
    names_[path] = std::make_shared<Inode>();
  }
  return std::make_unique<OpenFile>(*this, names_[path]);
}

void MemoryFileSystem::remove(const std::string& path) {
  count_change();
  names_.erase(path);
}

void MemoryFileSystem::rename(const std::string& from, const std::string& to) {
  count_change();
  if (!exists(from)) fail_system("rename", from, ENOENT);
  names_[to] = names_.extract(from).mapped();
}

std::vector<std::string> MemoryFileSystem::list(const std::string& directory) {
  std::vector<std::string> found;
  for (const auto& [path, inode] : names_) {
    if (lies_in(path, directory)) found.push_back(path.substr(directory.size() + 1));
  }
  return found;
}

void MemoryFileSystem::sync_directory(const std::string& directory) {
  count_change();
  std::erase_if(durable_names_, [&](const auto& entry) { return lies_in(entry.first, directory); });
  for (const auto& [path, inode] : names_) {
    if (lies_in(path, directory)) durable_names_[path] = inode;
  }
}

uint64_t MemoryFileSystem::used_bytes() const {
  uint64_t total = 0;
  for (const auto& [path, inode] : names_) total += inode->current.size();
  return total;
}

void MemoryFileSystem::flip_bit(const std::string& path, uint64_t offset, unsigned bit) {
  names_.at(path)->rotten[offset] = static_cast<uint8_t>(1U << bit);
}

MemoryFileSystem::Backup MemoryFileSystem::back_up() {
  Backup backup;
  for (const auto& [path, inode] : names_) OpenFile(*this, inode).read(0, backup[path] = Bytes(inode->current.size()));
  return backup;
}

void MemoryFileSystem::restore(const Backup& backup) {
  names_.clear();
  for (const auto& [path, bytes] : backup) names_[path] = std::make_shared<Inode>(Inode{bytes, bytes, {}, {}});
  durable_names_ = names_;
}

void MemoryFileSystem::cut_power() {
  std::set<std::string> paths;
  for (const auto* names : {&names_, &durable_names_}) {
    for (const auto& [path, inode] : *names) paths.insert(path);
  }
  std::map<std::string, std::shared_ptr<Inode>> kept;
  for (const std::string& path : paths) {
    const auto& names = random_.percent(50) ? names_ : durable_names_;
    if (!names.contains(path)) continue;
    names.at(path)->lose_power(random_);
    kept[path] = std::make_shared<Inode>(*names.at(path));
  }
  names_ = durable_names_ = kept;
  restart();
}

}  // namespace vmroam::testing

#include "agent/vault/objects.hpp"

#include <charconv>

#include "common/compression.hpp"

namespace vmroam::vault {
namespace {

// Checkpoints sort before notices, so a sorted list in pages that shows a checkpoint also shows any earlier notice.
constexpr std::array<std::string_view, 7> kKindNames = {"pack",  "checkpoint", "claim", "entry",
                                                        "index", "notice",     "vault"};
constexpr std::array<char, 4> kObjectMagic = {'V', 'M', 'R', 'V'};
constexpr uint8_t kObjectVersion = 1;
constexpr uint64_t kMaxObjectBytes = 256 * kMiB;
constexpr uint64_t kMaxOpenedBytes = kGiB;
constexpr int kObjectZstdLevel = 3;
constexpr std::string_view kMarkerText =
    "This is a vault of vmroam, version 1. All else in it is encrypted.\n"
    "To open it with its recovery code: vmctl join --vault\n";

struct ObjectHeader {
  std::array<char, 4> magic = kObjectMagic;
  uint8_t version = kObjectVersion;
  uint8_t inverse_version = static_cast<uint8_t>(~kObjectVersion);  // It tells a newer version from a flipped bit.
  uint16_t readers = 0;
  KeyId key = KeyId::none;
};

[[noreturn]] void fail_changed(const ObjectName& name) {
  fail_damaged("{} is damaged, or has been changed", name.path());
}

}  // namespace

std::optional<ObjectName> ObjectName::parse(std::string_view file) {
  const size_t dash = file.find('-');
  const auto* const kind = std::ranges::find(kKindNames, file.substr(0, dash));
  if (dash == std::string_view::npos || kind == kKindNames.end()) return std::nullopt;
  uint64_t id = 0;
  std::from_chars(file.data() + dash + 1, file.data() + file.size(), id, 16);
  const ObjectName name{static_cast<Kind>(kind - kKindNames.begin()), ObjectId{id}};
  return name.file() == file ? std::optional(name) : std::nullopt;
}

std::string ObjectName::file() const { return fmt::format("{}-{:016x}", kKindNames.at(number(kind)), number(id)); }

std::string ObjectName::path() const { return (kind == Kind::pack ? "packs/" : "log/") + file(); }

bool is_about_contents(const Error& error) {
  return error.system_error() == kDamaged || error.system_error() == kUnknownKey ||
         error.system_error() == kNewerFormat;
}

std::vector<MachineId> vaults_in(ObjectStore& store) {
  std::vector<MachineId> ids;
  for (const ListedObject& object : store.list("log")) {
    if (const auto name = ObjectName::parse(object.name); name && name->kind == Kind::vault)
      ids.push_back(static_cast<MachineId>(number(name->id)));
  }
  return ids;
}

Objects::Objects(std::shared_ptr<ObjectStore> store, std::string location, MachineId vault, Loop& loop,
                 Requests& requests, Cache cache)
    : store_(std::move(store)),
      location_(std::move(location)),
      vault_(vault),
      loop_(loop),
      requests_(requests),
      cache_(std::move(cache)) {
  if (cache_.files != nullptr) attempt([&] { cache_.files->make_directory(cache_.folder); });
}

void Objects::set_keys(KeyRing keys, KeyId writing) {
  const Lock lock(mutex_);
  keys_ = std::move(keys);
  writing_ = writing;
}

KeyId Objects::writing_key() const {
  const Lock lock(mutex_);
  if (writing_ == KeyId::none) fail("a machine has been removed, and a new key could not be saved here yet.");
  return writing_;
}

size_t Objects::key_count() const {
  const Lock lock(mutex_);
  return keys_.size();
}

std::optional<SecretKey> Objects::secret_of(KeyId key) const {
  const Lock lock(mutex_);
  return keys_.contains(key) ? std::optional(keys_.at(key).secret) : std::nullopt;
}

void Objects::found() {
  store_->make_folder("packs");
  store_->make_folder("log");
  put({Kind::vault, ObjectId{number(vault_)}}, bytes_of(kMarkerText));
}

Listing Objects::list(const std::string& folder) {
  ++requests_.lists;
  Listing listing;
  for (const ListedObject& object : store_->list(folder)) {
    if (const auto name = ObjectName::parse(object.name); name && (name->kind == Kind::pack) == (folder == "packs"))
      listing[*name] = object.size_bytes;
  }
  return listing;
}

Listing Objects::list_log() {
  Listing listing = list("log");
  if (listing.contains({Kind::vault, ObjectId{number(vault_)}})) return listing;
  if (!listing.empty() && listing.rbegin()->first.kind == Kind::vault) {
    fail(Failure::unreachable,
         "{} holds another vault. Plug the right disk in, or say where it is: vmctl vault set NAME --path FOLDER",
         location_);
  }
  fail(Failure::unreachable,
       "{} holds no vault. If it is on a disk, plug that in and mount it. If it has been emptied, run 'vmctl vault "
       "remove NAME' and add it again.",
       location_);
}

Bytes Objects::place_of(const ObjectName& name, ByteView detail) const {
  Bytes place;
  for (const ByteView part : {memory_of(vault_), memory_of(name.kind), memory_of(name.id), detail})
    place.insert(place.end(), part.begin(), part.end());
  return place;
}

Bytes Objects::seal(const ObjectName& name, std::string_view plain, const std::vector<PublicKey>& readers) const {
  const ObjectHeader header{.readers = static_cast<uint16_t>(readers.size()), .key = writing_key()};
  const SecretKey secret = secret_of(header.key).value();
  Bytes sealed(memory_of(header).begin(), memory_of(header).end());
  for (const PublicKey& reader : readers) wrap_key(secret, reader, sealed);
  Bytes packed = compress(bytes_of(plain), kObjectZstdLevel);
  const uint64_t size_bytes = plain.size();
  packed.insert(packed.end(), memory_of(size_bytes).begin(), memory_of(size_bytes).end());
  encrypt(secret, place_of(name, sealed), packed, sealed);
  return sealed;
}

std::string Objects::open(const ObjectName& name, ByteView sealed, const KeyPair* reader) const {
  ObjectHeader header;
  if (sealed.size() < sizeof header) fail_changed(name);
  copy_bytes(sealed.first(sizeof header), writable_memory_of(header));
  if (header.magic != kObjectMagic || (header.version ^ header.inverse_version) != UINT8_MAX) fail_changed(name);
  if (const Outcome newer = attempt([&] { require_known_version(name.path(), header.version, kObjectVersion); }))
    throw Error(Failure::failed, newer->what(), kNewerFormat);
  const size_t start = sizeof header + header.readers * kWrappedKeyBytes;
  if (sealed.size() < start) fail_changed(name);

  std::optional<SecretKey> secret = secret_of(header.key);
  for (size_t at = sizeof header; !secret && reader != nullptr && at < start; at += kWrappedKeyBytes)
    secret = unwrap_key(sealed.subspan(at, kWrappedKeyBytes), *reader);
  if (!secret)
    throw Error(Failure::failed, fmt::format("{} is under a key that this machine lacks", name.path()), kUnknownKey);
  const std::optional<Bytes> packed = decrypt(*secret, place_of(name, sealed.first(start)), sealed.subspan(start));
  uint64_t size_bytes = 0;
  if (!packed || packed->size() < sizeof size_bytes) fail_changed(name);
  copy_bytes(ByteView(*packed).last(sizeof size_bytes), writable_memory_of(size_bytes));
  if (size_bytes > kMaxOpenedBytes) fail_changed(name);
  std::string plain(size_bytes, '\0');
  const ByteSpan out(reinterpret_cast<uint8_t*>(plain.data()), plain.size());
  if (attempt([&] { decompress(ByteView(*packed).first(packed->size() - sizeof size_bytes), out); }))
    fail_changed(name);
  return plain;
}

void Objects::seal_frame(ObjectId pack, uint32_t frame, KeyId key, ByteView packed, Bytes& out) const {
  encrypt(secret_of(key).value(), place_of({Kind::pack, pack}, memory_of(frame)), packed, out);
}

bool Objects::open_frame(ObjectId pack, uint32_t frame, KeyId key, ByteView sealed, ByteSpan out) const {
  const std::optional<SecretKey> secret = secret_of(key);
  if (!secret) throw Error(Failure::failed, "a pack is under a key that this machine lacks", kUnknownKey);
  const std::optional<Bytes> packed = decrypt(*secret, place_of({Kind::pack, pack}, memory_of(frame)), sealed);
  return packed && !attempt([&] { decompress(*packed, out); });
}

ObjectName Objects::write(Kind kind, std::string_view plain, const std::vector<PublicKey>& readers) {
  const ObjectName name = new_name(kind);
  const Bytes sealed = seal(name, plain, readers);
  put(name, sealed);
  write_copy(name, sealed);
  return name;
}

std::optional<std::string> Objects::read(const ObjectName& name, uint64_t size_bytes) {
  if (size_bytes == 0 || size_bytes > kMaxObjectBytes) fail_changed(name);
  std::string plain;
  if (const Bytes copy = read_copy(name); copy.size() == size_bytes && !attempt([&] { plain = open(name, copy); }))
    return plain;
  const std::optional<Bytes> sealed = get(name, 0, size_bytes);
  if (!sealed) return std::nullopt;
  plain = open(name, *sealed);
  write_copy(name, *sealed);
  return plain;
}

bool Objects::mend(const ObjectName& name, uint64_t size_bytes) {
  const std::optional<Bytes> sealed = get(name, 0, std::clamp<uint64_t>(size_bytes, 1, kMaxObjectBytes));
  const Outcome error = sealed ? attempt([&] { open(name, *sealed); }) : std::nullopt;
  if (!error) return false;
  const Bytes copy = read_copy(name);
  if (attempt([&] { open(name, copy); })) throw Error(*error);
  put(name, copy);
  return true;
}

bool Objects::is_cached(const ObjectName& name) const {
  return cache_.files != nullptr && (name.kind == Kind::checkpoint || name.kind == Kind::index);
}

// A copy proves itself when it is opened, so it needs no sync, and any failure only costs a request.
Bytes Objects::read_copy(const ObjectName& name) const {
  Bytes sealed;
  if (!is_cached(name)) return sealed;
  attempt([&] {
    const auto file = cache_.files->open(cache_.folder + "/" + name.file(), FileSystem::IfMissing::fail);
    sealed.resize(std::min(file->size_bytes(), kMaxObjectBytes));
    file->read(0, sealed);
  });
  return sealed;
}

void Objects::write_copy(const ObjectName& name, ByteView sealed) const {
  if (!is_cached(name)) return;
  attempt([&] {
    const auto file = cache_.files->open(cache_.folder + "/" + name.file(), FileSystem::IfMissing::create);
    file->write(0, sealed);
    file->truncate(sealed.size());
  });
}

void Objects::keep_copies_of(const Listing& log) {
  if (cache_.files == nullptr) return;
  attempt([&] {
    for (const std::string& file : cache_.files->list(cache_.folder)) {
      if (!log.contains(ObjectName::parse(file).value_or(ObjectName())))
        cache_.files->remove(cache_.folder + "/" + file);
    }
  });
}

void Objects::put(const ObjectName& name, ByteView sealed) {
  ++requests_.puts;
  store_->put(name.path(), sealed, name.kind == Kind::pack ? limit_bytes_per_second_.load() : 0);
  requests_.sent_bytes += sealed.size();
}

std::optional<Bytes> Objects::get(const ObjectName& name, uint64_t offset, uint64_t size_bytes) {
  ++requests_.gets;
  std::optional<Bytes> bytes = store_->get(name.path(), offset, size_bytes);
  if (bytes) requests_.received_bytes += bytes->size();
  return bytes;
}

void Objects::remove(const ObjectName& name) {
  ++requests_.removals;
  store_->remove(name.path());
}

}  // namespace vmroam::vault

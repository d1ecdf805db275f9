// The objects of one vault: their names, their encryption, and this machine's copies of those that it reads often.
// Calls block, and are safe on any thread.
//
// A name is random, and is written once. An object is bound to its vault and its name, so the store can neither change
// nor swap one unnoticed.
#pragma once

#include <atomic>

#include "agent/object_stores/object_store.hpp"
#include "agent/vault/keys.hpp"
#include "common/os/file_system.hpp"
#include "common/os/loop.hpp"
#include "common/os/mutex.hpp"

namespace vmroam::vault {

enum class ObjectId : uint64_t { none = 0 };

// Packs lie in the folder `packs`, and all else in `log`, so that a poll is one request. The values are stored.
enum class Kind : uint32_t { pack, checkpoint, claim, entry, index, notice, vault };

struct ObjectName {
  Kind kind = Kind::pack;
  ObjectId id = ObjectId::none;

  auto operator<=>(const ObjectName&) const = default;
  // Returns the name of a listed file, or nothing if it is not one of ours.
  static std::optional<ObjectName> parse(std::string_view file);
  std::string file() const;
  std::string path() const;
};

// Objects with their sizes.
using Listing = std::map<ObjectName, uint64_t>;

// The errno of an Error that says that an object is under a key that has not reached this machine.
constexpr int kUnknownKey = ENOKEY;
// The errno of an Error that says that a newer vmroam wrote an object.
constexpr int kNewerFormat = EPROTONOSUPPORT;

// Returns whether an error is about what an object holds, and not about the way to it.
bool is_about_contents(const Error& error);

// Returns the ids of the vaults whose markers are in a store's `log`.
std::vector<MachineId> vaults_in(ObjectStore& store);

// The requests that have been made of a store. Providers bill puts and lists, and far less for gets.
struct Requests {
  std::atomic<uint64_t> puts = 0, gets = 0, lists = 0, removals = 0, sent_bytes = 0, received_bytes = 0;
};

class Objects {
 public:
  // Where copies of checkpoints and indexes are kept. With no files, none are.
  struct Cache {
    FileSystem* files = nullptr;
    std::string folder;
  };

  // `loop` gives time and random numbers. It and `requests` must outlive this.
  Objects(std::shared_ptr<ObjectStore> store, std::string location, MachineId vault, Loop& loop, Requests& requests,
          Cache cache);

  // Sets the keys to read with, and which of them to write with.
  void set_keys(KeyRing keys, KeyId writing);
  KeyId writing_key() const;
  size_t key_count() const;
  // Sets the limit that holds for packs; 0 is none.
  void set_limit(uint64_t bytes_per_second) { limit_bytes_per_second_ = bytes_per_second; }
  void set_yielding(bool is_yielding) { store_->set_yielding(is_yielding); }
  ObjectName new_name(Kind kind) { return {kind, ObjectId{loop_.random() | 1}}; }
  WallTime wall_time() const { return loop_.wall_time(); }

  // Makes the store's folders, and marks them as this vault's.
  void found();
  // Lists `log`, and throws unless it is marked as this vault's.
  Listing list_log();
  Listing list_packs() { return list("packs"); }

  // Encrypts an object. `readers` can open it even if they lack the key.
  Bytes seal(const ObjectName& name, std::string_view plain, const std::vector<PublicKey>& readers = {}) const;
  // Decrypts an object, if need be as `reader`. What it throws is_about_contents().
  std::string open(const ObjectName& name, ByteView sealed, const KeyPair* reader = nullptr) const;
  // These do the same for one frame of a pack. The first takes it compressed. The second also decompresses it, and
  // returns false if it is damaged.
  void seal_frame(ObjectId pack, uint32_t frame, KeyId key, ByteView packed, Bytes& out) const;
  bool open_frame(ObjectId pack, uint32_t frame, KeyId key, ByteView sealed, ByteSpan out) const;

  // Seals an object, and stores it under a new name.
  ObjectName write(Kind kind, std::string_view plain, const std::vector<PublicKey>& readers = {});
  // Gets and opens an object of that size, or returns nothing if it has gone.
  std::optional<std::string> read(const ObjectName& name, uint64_t size_bytes);
  // Reads an object from the store itself. If that is damaged and our copy is not, it stores the copy again, and
  // returns true. If both are, it throws.
  bool mend(const ObjectName& name, uint64_t size_bytes);
  // Drops our copies of all that is not listed.
  void keep_copies_of(const Listing& log);

  // These pass bytes as they are.
  void put(const ObjectName& name, ByteView sealed);
  std::optional<Bytes> get(const ObjectName& name, uint64_t offset, uint64_t size_bytes);
  void remove(const ObjectName& name);
  // Makes all calls throw from now on.
  void cancel() { store_->cancel(); }

 private:
  Listing list(const std::string& folder);
  std::optional<SecretKey> secret_of(KeyId key) const;
  Bytes place_of(const ObjectName& name, ByteView detail) const;
  bool is_cached(const ObjectName& name) const;
  Bytes read_copy(const ObjectName& name) const;
  void write_copy(const ObjectName& name, ByteView sealed) const;

  const std::shared_ptr<ObjectStore> store_;
  const std::string location_;
  const MachineId vault_;
  Loop& loop_;
  Requests& requests_;
  const Cache cache_;
  std::atomic<uint64_t> limit_bytes_per_second_ = 0;

  mutable Mutex mutex_;
  KeyRing keys_ GUARDED_BY(mutex_);
  KeyId writing_ GUARDED_BY(mutex_) = KeyId::none;
};

}  // namespace vmroam::vault

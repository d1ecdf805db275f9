// The little that a vault asks of the place that holds it: a bucket, or a folder.
//
// An object's name is "FOLDER/FILE", of lower-case letters, digits and '-'. A name is only ever given one content.
// Calls block, and are safe on any thread. Each ends within a bound, after a few retries of what may pass. It then
// throws an Error that names the cause and the remedy, and no credential: Failure::unreachable if the store is absent
// or silent, and Failure::failed if it refuses. A put or a removal that has thrown may still take effect, even later.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/bytes.hpp"

namespace vmroam {

struct Credentials {
  std::string access_key;
  std::string secret_key;

  auto operator<=>(const Credentials&) const = default;
};

struct StoreAddress {
  std::string location;  // It is s3://BUCKET/PREFIX, or the absolute path of a folder.
  // These are for a bucket. With no endpoint it is Amazon's, and with no region that is us-east-1.
  std::string endpoint{};
  std::string region{};
  Credentials credentials{};

  auto operator<=>(const StoreAddress&) const = default;
  bool is_folder() const { return location.starts_with('/'); }
};

struct ListedObject {
  std::string name;  // It has no folder before it.
  uint64_t size_bytes = 0;
};

class ObjectStore {
 public:
  virtual ~ObjectStore() = default;

  // Makes a folder ready for objects. No other call makes one, so nothing is written to where a disk is not mounted.
  virtual void make_folder(const std::string& folder) = 0;
  // Stores an object durably, no faster than the limit unless that is 0.
  virtual void put(const std::string& name, ByteView data, uint64_t limit_bytes_per_second) = 0;
  // Returns `size` bytes from `offset` on, or fewer if the object ends first, or nothing if there is no such object.
  // `size` must not be 0.
  virtual std::optional<Bytes> get(const std::string& name, uint64_t offset, uint64_t size) = 0;
  // Returns the objects of a folder, in no order. A store that is there, and lacks the folder, has none.
  virtual std::vector<ListedObject> list(const std::string& folder) = 0;
  // Removes an object. A missing one is no error.
  virtual void remove(const std::string& name) = 0;
  // Says whether large puts, also those under way, should make way for other traffic. It does not block.
  virtual void set_yielding(bool /*is_yielding*/) {}
  // Makes the calls that are under way, and all later ones, throw soon. It does not block.
  virtual void cancel() = 0;
};

}  // namespace vmroam

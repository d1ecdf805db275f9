// What long work on a vault is given, on a thread of its own. Other work may go on beside it, here and elsewhere.
#pragma once

#include "agent/vault/retention.hpp"
#include "agent/vault/surveyor.hpp"

namespace vmroam::vault {

class Session {
 public:
  virtual ~Session() = default;

  virtual Objects& objects() = 0;
  virtual const PackLimits& limits() const = 0;
  // Returns the last survey, and makes one if there is none.
  virtual SurveyPtr survey() = 0;
  // Returns a survey that began after this call, and takes in the records that the vault holds. If the store's list
  // does not show `written` yet, it tries for a few seconds, and then throws.
  virtual SurveyPtr look(std::optional<ObjectName> written = std::nullopt, Depth depth = Depth::usual) = 0;
  // Returns what the fleet's records ask to be kept.
  virtual Needs needs() = 0;
  // Throws if the last survey showed older entries than this machine has read there before.
  virtual void require_fresh() = 0;
  // Throws if it showed an entry that this machine cannot take in.
  virtual void require_all_entries() = 0;
  virtual void pause(Duration span) = 0;
  // Stores an object on another thread. What it returns waits for that, and throws its error.
  virtual Task begin_put(const ObjectName& name, Bytes sealed) = 0;
  // Returns the secret that marks references.
  virtual const PublicKey& reference_secret() const = 0;

  // Hears how far the work has come, in bytes of data. What it throws ends the work.
  std::function<void(uint64_t done, uint64_t total)> progress = [](uint64_t, uint64_t) {};
};

}  // namespace vmroam::vault

#include "tests/simulation/model_store.hpp"

#include "common/log.hpp"

namespace vmroam::testing {
namespace {

using StoredObjects = std::map<std::string, std::shared_ptr<const Bytes>>;

void assign_object(StoredObjects& objects, const std::string& name, std::shared_ptr<const Bytes> contents) {
  contents ? static_cast<void>(objects[name] = std::move(contents)) : static_cast<void>(objects.erase(name));
}

void flip_any_bit(Bytes& bytes, Random& random) {
  const uint64_t bit = random.next();
  if (!bytes.empty()) bytes[bit / 8 % bytes.size()] ^= static_cast<uint8_t>(1 << bit % 8);
}

}  // namespace

// With no machine, it is the view of the checks.
class ModelStore::Client final : public ObjectStore {
 public:
  Client(ModelStore& store, MachineId machine) : store_(store), machine_(machine) {}

  void make_folder(const std::string& /*folder*/) override {}
  void put(const std::string& name, ByteView data, uint64_t /*limit_bytes_per_second*/) override {
    write(name, std::make_shared<const Bytes>(data.begin(), data.end()));
  }
  void remove(const std::string& name) override { write(name, nullptr); }
  std::optional<Bytes> get(const std::string& name, uint64_t offset, uint64_t size) override {
    return read<std::optional<Bytes>>(
        [&store = store_, name, offset, size](MachineId reader) { return store.get(name, offset, size, reader); });
  }
  std::vector<ListedObject> list(const std::string& folder) override {
    store_.counts_[machine_].polls += folder == "log" ? 1 : 0;
    return read<std::vector<ListedObject>>(
        [&store = store_, folder](MachineId reader) { return store.list(folder, reader); });
  }
  void cancel() override { is_cancelled_ = true; }

 private:
  void write(const std::string& name, const std::shared_ptr<const Bytes>& contents) {
    if (machine_ == MachineId::none) return store_.change(name, contents, machine_, store_.world_.now());
    const bool is_refused = store_.faults.is_read_only || (store_.faults.is_full && contents);
    request([&store = store_, name, contents, is_refused, author = machine_, sent = store_.world_.now()] {
      if (!is_refused) store.change(name, contents, author, sent);
    });
    if (is_refused) fail("the store is full, or takes no writes.");
  }

  template <class Answer>
  Answer read(const std::function<Answer(MachineId reader)>& look) {
    if (machine_ == MachineId::none) return look(machine_);
    const auto answer = std::make_shared<Answer>();
    request([look, answer, reader = machine_] { *answer = look(reader); });
    return *answer;
  }

  // What has been sent takes effect whatever becomes of its sender.
  void request(const Task& effect) {
    SimulatedLoop& loop = SimulatedLoop::of_this_thread();
    if (loop.is_stopping() || is_cancelled_) fail(Failure::unreachable, "the request has been cancelled.");
    World& world = store_.world_;
    Random& random = world.random;
    const Faults& weather = store_.faults;
    ++store_.counts_[machine_].requests;
    const auto any_delay = [&] {
      return Duration(random.below(random.percent(50) ? 2'000'000 : kLongestDelay.count()));
    };
    const bool is_away = weather.away_for.contains(machine_);
    const bool is_lost = random.percent(weather.lost_percent);
    const bool is_late = random.percent(weather.late_percent);
    const Instant arrival = world.now() + Duration(random.between(1000, random.percent(5) ? 200'000 : 20'000));
    if (!is_away && (!is_lost || random.percent(50))) {
      world.schedule(is_late ? world.now() + any_delay() : arrival, effect);
      if (random.percent(weather.repeated_percent)) world.schedule(world.now() + any_delay(), effect);
    }
    loop.wait_until([] { return false; }, arrival + Duration(random.between(1000, 20'000)));
    if (is_away || is_lost || is_late) fail(Failure::unreachable, "the store does not answer.");
  }

  ModelStore& store_;
  const MachineId machine_;
  bool is_cancelled_ = false;
};

std::shared_ptr<ObjectStore> ModelStore::open(MachineId machine) { return std::make_shared<Client>(*this, machine); }

std::shared_ptr<ObjectStore> ModelStore::inspect() { return open(MachineId::none); }

void ModelStore::change(const std::string& name, std::shared_ptr<const Bytes> contents, MachineId author,
                        Instant sent) {
  log::debug("machine{} {} {}", number(author), contents ? "puts" : "removes", name);
  const auto found = objects_.find(name);
  const Duration lag(world_.random.below(faults.list_lag.count() + 1));
  changes_.push_back(
      {name, found != objects_.end() ? found->second : nullptr, !contents, author, sent, world_.now() + lag});
  assign_object(objects_, name, std::move(contents));
}

std::optional<Bytes> ModelStore::get(const std::string& name, uint64_t offset, uint64_t size, MachineId reader) {
  const bool is_true = reader == MachineId::none;
  const auto found = objects_.find(name);
  if (found == objects_.end() || (!is_true && faults.withheld.contains(name))) return std::nullopt;
  const ByteView rest = ByteView(*found->second).subspan(std::min<size_t>(offset, found->second->size()));
  const ByteView part = rest.first(std::min<size_t>(size, rest.size()));
  Bytes bytes(part.begin(), part.end());
  if (!is_true && world_.random.percent(faults.flipped_percent)) flip_any_bit(bytes, world_.random);
  return bytes;
}

std::vector<ListedObject> ModelStore::list(const std::string& folder, MachineId reader) const {
  const bool is_true = reader == MachineId::none;
  StoredObjects shown = objects_;
  std::set<std::string> settled;
  for (auto it = changes_.rbegin(); !is_true && faults.list_lag != 0s && it != changes_.rend(); ++it) {
    if (it->listed <= world_.now() || (it->author == reader && !faults.lags_for_author)) settled.insert(it->name);
    if (!settled.contains(it->name)) assign_object(shown, it->name, it->before);
  }
  std::vector<ListedObject> listed;
  for (const auto& [name, contents] : shown) {
    if (name.starts_with(folder + "/") && (is_true || !faults.withheld.contains(name)))
      listed.push_back({name.substr(folder.size() + 1), contents->size()});
  }
  return listed;
}

void ModelStore::roll_back(size_t count) {
  for (; changes_.size() > count; changes_.pop_back())
    assign_object(objects_, changes_.back().name, changes_.back().before);
}

std::string ModelStore::any_name() {
  for (;;) {
    const auto index = static_cast<ptrdiff_t>(world_.random.below(objects_.size()));
    const std::string& name = std::next(objects_.begin(), index)->first;
    if (!name.starts_with("log/vault-")) return name;
  }
}

void ModelStore::flip_bit(const std::string& name) {
  Bytes bytes = *objects_.at(name);
  flip_any_bit(bytes, world_.random);
  objects_[name] = std::make_shared<const Bytes>(std::move(bytes));
}

}  // namespace vmroam::testing

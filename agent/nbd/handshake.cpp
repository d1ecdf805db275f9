#include "agent/nbd/handshake.hpp"

#include "agent/nbd/protocol.hpp"

namespace vmroam::nbd {
namespace {

constexpr uint32_t kMaxOptionBytes = 64 * kKiB;
constexpr size_t kMaxOptions = 4096;
constexpr std::string_view kAllocation = "base:allocation";
constexpr std::string_view kUnknownExport =
    "no such export; its run may have ended. 'vmctl attach' gives the current one";

// Reads an option's fields. Past the end it gives zeroes and remembers that it did.
class Fields {
 public:
  explicit Fields(ByteView data) : rest_(data) {}

  template <class T>
  T number() {
    const ByteView bytes = take(sizeof(T));
    return bytes.empty() ? 0 : load_big_endian<T>(bytes.data());
  }
  std::string text() { return std::string(text_of(take(number<uint32_t>()))); }
  ByteView take(size_t count) {
    overrun_ = overrun_ || count > rest_.size();
    return overrun_ ? ByteView() : std::exchange(rest_, rest_.subspan(count)).first(count);
  }
  bool overrun() const { return overrun_; }
  bool fit() const { return !overrun_ && rest_.empty(); }

 private:
  ByteView rest_;
  bool overrun_ = false;
};

class Handshake {
 public:
  Handshake(int fd, Input& input, Exports& exports, Listing listing)
      : fd_(fd), input_(input), exports_(exports), listing_(listing) {}

  Agreement run() {
    constexpr uint16_t kOurFlags = handshake_flag::kFixedNewstyle | handshake_flag::kNoZeroes;
    output_.put(kServerMagic, kOptionMagic, kOurFlags);
    const std::optional<ByteView> flags = send() ? input_.take(4) : std::nullopt;
    if (!flags) return {};
    client_flags_ = load_big_endian<uint32_t>(flags->data());
    if ((client_flags_ & ~uint32_t{kOurFlags}) != 0) return {};
    for (size_t count = 0; count < kMaxOptions && !agreement_.client; ++count) {
      const bool goes_on = take_option();
      if (!send() || !goes_on) return {};
    }
    return std::move(agreement_);
  }

 private:
  bool send() {
    const bool sent = send_all(fd_, output_.bytes());
    output_.cut_to(0);
    return sent;
  }

  void begin_reply(OptionReply type, size_t length) {
    output_.put(kOptionReplyMagic, option_, type, static_cast<uint32_t>(length));
  }

  void reply(OptionReply type, std::string_view text = {}) {
    begin_reply(type, text.size());
    output_.put_bytes(bytes_of(text));
  }

  bool take_option() {
    const std::optional<ByteView> header = input_.take(16);
    if (!header || load_big_endian<uint64_t>(header->data()) != kOptionMagic) return false;
    option_ = load_big_endian<Option>(&(*header)[8]);
    const auto length = load_big_endian<uint32_t>(&(*header)[12]);
    if (length > kMaxOptionBytes) {
      if (option_ == Option::export_name || length > kMaxPayloadBytes || !input_.skip(length)) return false;
      reply(OptionReply::too_big);
      return true;
    }
    const std::optional<ByteView> data = input_.take(length);
    if (!data) return false;

    switch (option_) {
      case Option::export_name: return choose_by_name(std::string(text_of(*data)));
      case Option::abort: reply(OptionReply::ack); return false;
      case Option::list: list(*data); break;
      case Option::info:
      case Option::go: describe(Fields(*data)); break;
      case Option::structured_reply:
        agreement_.structured_replies = agreement_.structured_replies || data->empty();
        reply(data->empty() ? OptionReply::ack : OptionReply::invalid);
        break;
      case Option::list_meta_context:
      case Option::set_meta_context: meta_contexts(Fields(*data)); break;
      default: reply(OptionReply::unsupported);
    }
    return true;
  }

  uint16_t flags_of(const Disk& disk) const {
    using namespace export_flag;
    return kHasFlags | kFlush | kMultiConn | kCache | (agreement_.structured_replies ? kDontFragment : 0) |
           (disk.read_only() ? kReadOnly : kFua | kTrim | kWriteZeroes | kFastZero);
  }

  std::shared_ptr<Disk> choose(const std::string& name) {
    std::shared_ptr<Disk> disk = exports_.find(name);
    agreement_.client = exports_.connect(name, fd_);
    agreement_.allocation_context = context_export_ == name;
    return agreement_.client ? disk : nullptr;
  }

  bool choose_by_name(const std::string& name) {
    const std::shared_ptr<Disk> disk = exports_.is_full() ? nullptr : choose(name);
    if (!disk) return false;
    output_.put(disk->size_bytes(), flags_of(*disk));
    if ((client_flags_ & handshake_flag::kNoZeroes) == 0) output_.put_bytes(Bytes(124));
    return true;
  }

  void list(ByteView data) {
    if (!data.empty()) return reply(OptionReply::invalid);
    for (const std::string& name : listing_ == Listing::shown ? exports_.names() : std::vector<std::string>()) {
      begin_reply(OptionReply::server, 4 + name.size());
      output_.put(static_cast<uint32_t>(name.size()));
      output_.put_bytes(bytes_of(name));
    }
    reply(OptionReply::ack);
  }

  void describe(Fields fields) {
    const std::string name = fields.text();
    fields.take(size_t{fields.number<uint16_t>()} * 2);  // what it asks for; it gets all that we have anyway
    if (!fields.fit()) return reply(OptionReply::invalid);
    if (option_ == Option::go && exports_.is_full())
      return reply(OptionReply::policy,
                   fmt::format("{} clients are connected, which is the limit. Close some.", Exports::kMaxClients));
    const std::shared_ptr<Disk> disk = option_ == Option::go ? choose(name) : exports_.find(name);
    if (!disk) return reply(OptionReply::unknown_export, kUnknownExport);
    begin_reply(OptionReply::info, 12);
    output_.put(Info::size_and_flags, disk->size_bytes(), flags_of(*disk));
    begin_reply(OptionReply::info, 14);
    output_.put(Info::block_size, uint32_t{kSectorBytes}, uint32_t{kBlockBytes}, kMaxPayloadBytes);
    reply(OptionReply::ack);
  }

  void meta_contexts(Fields fields) {
    const bool listing = option_ == Option::list_meta_context;
    if (!listing) context_export_.reset();
    const std::string name = fields.text();
    auto queries = fields.number<uint32_t>();
    bool wanted = listing && queries == 0;
    for (; queries > 0 && !fields.overrun(); --queries) {
      const std::string query = fields.text();
      wanted = wanted || query == kAllocation || (listing && query == "base:");
    }
    if (!fields.fit() || (!listing && !agreement_.structured_replies)) return reply(OptionReply::invalid);
    if (!exports_.find(name)) return reply(OptionReply::unknown_export, kUnknownExport);
    if (wanted) {
      begin_reply(OptionReply::meta_context, 4 + kAllocation.size());
      output_.put(listing ? 0 : kAllocationContext);
      output_.put_bytes(bytes_of(kAllocation));
      if (!listing) context_export_ = name;
    }
    reply(OptionReply::ack);
  }

  const int fd_;
  Input& input_;
  Exports& exports_;
  const Listing listing_;
  Output output_;
  uint32_t client_flags_ = 0;
  Option option_ = Option::abort;
  std::optional<std::string> context_export_;
  Agreement agreement_;
};

}  // namespace

Agreement negotiate(int fd, Input& input, Exports& exports, Listing listing) {
  return Handshake(fd, input, exports, listing).run();
}

}  // namespace vmroam::nbd

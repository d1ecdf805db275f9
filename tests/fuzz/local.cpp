// What comes from this machine: NBD requests, control messages, and what users type.
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include <nlohmann/json.hpp>
#include <thread>

#include "agent/hypervisor/changes.hpp"
#include "agent/hypervisor/domain_xml.hpp"
#include "agent/hypervisor/listed_changes.hpp"
#include "agent/nbd/connection.hpp"
#include "agent/nbd/protocol.hpp"
#include "common/config/config.hpp"
#include "common/fleet/token.hpp"
#include "common/link/control_protocol.hpp"
#include "common/os/unix_socket.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "tests/fuzz/targets.hpp"

namespace vmroam::testing {
namespace {

// Holds the server to what it promises a disk.
class StrictDisk final : public nbd::Disk {
 public:
  uint64_t size_bytes() const override { return 64 * kKiB; }
  bool read_only() const override { return false; }
  Read try_read(SectorRange range, ByteSpan out) override {
    return range.start % 3 == 0 ? read(range, out) : (range.start % 3 == 1 ? Read::needs_disk : Read::needs_fetch);
  }
  Read read(SectorRange range, ByteSpan out) override {
    write(range, out);
    clear_bytes(out);
    return Read::done;
  }
  void fetch(SectorRange range, std::weak_ptr<void> /*interest*/, std::function<void(const Outcome&)> done) override {
    zero(range);
    done(std::nullopt);
  }
  void write_all(std::vector<SectorRange> ranges, ByteView data) override {
    uint64_t bytes = 0;
    for (const SectorRange& range : ranges) {
      zero(range);
      bytes += range.bytes();
    }
    invariant(bytes == data.size(), "a buffer fits its ranges");
  }
  void zero(SectorRange range) override {
    invariant(!range.empty() && range.end <= sectors_for(size_bytes()), "a request lies within its disk");
  }
  void flush() override {}
  std::vector<Stretch> allocation(SectorRange range) override {
    zero(range);
    return {{range.sectors(), false}};
  }
};

// Gives `serve` a socket whose client sends `input`, and ignores all answers.
void serve_input(ByteView input, const std::function<void(int)>& serve) {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) != 0) fail_system("create", "sockets");
  const Descriptor client(ends[0]);
  std::jthread reader;
  const Descriptor server(ends[1]);
  send_all(client.get(), input.first(std::min<size_t>(input.size(), 64 * kKiB)));
  ::shutdown(client.get(), SHUT_WR);
  reader = std::jthread([&] {
    for (Bytes answer(64 * kKiB); receive_some(client.get(), answer) != 0;) {
    }
  });
  serve(server.get());
}

Bytes nbd_session(bool structured) {
  using namespace nbd;
  Output out;
  const auto option = [&](Option which, std::string_view data) {
    out.put(kOptionMagic, which, static_cast<uint32_t>(data.size()));
    out.put_bytes(bytes_of(data));
  };
  using namespace std::string_view_literals;
  out.put(uint32_t{handshake_flag::kFixedNewstyle});
  option(Option::list, "");
  if (structured) {
    option(Option::structured_reply, "");
    option(Option::set_meta_context, "\0\0\0\1x\0\0\0\1\0\0\0\17base:allocation"sv);
  }
  structured ? option(Option::go, "\0\0\0\1x\0\0"sv) : option(Option::export_name, "x");
  uint64_t cookie = 0;
  for (const Command command :
       {Command::write, Command::read, Command::read, Command::read, Command::flush, Command::trim, Command::cache,
        Command::write_zeroes, Command::block_status, Command::disconnect}) {
    ++cookie;
    out.put(kRequestMagic, uint16_t{0}, command, cookie, cookie * kSectorBytes, uint32_t{kSectorBytes});
    if (command == Command::write) out.put_bytes(Bytes(kSectorBytes));
  }
  return {out.bytes().begin(), out.bytes().end()};
}

void parse_config(ByteView input) {
  const Descriptor file(::memfd_create("config", MFD_CLOEXEC));
  std::ignore = ::write(file.get(), input.data(), input.size());
  ConfigFile config(fmt::format("/proc/self/fd/{}", file.get()));
  config.parsed();
  config.set("max_lag", "1m");
  config.parsed();
}

void parse_domain(std::string_view text) {
  DomainTag::in_domain(text);
  const std::string definition = adopt_domain(text, "desk", "/").definition;
  obstacles_to_moving(definition);
  take_listed_changes("desk", definition, definition, std::string(text));
  with_cd(with_cpus(with_memory(definition, kGiB), 2), "/a.iso");
  check_edited(cloned_definition(definition, "other"), definition);
}

}  // namespace

FuzzTarget nbd_target() {
  const auto run = [](ByteView input) {
    nbd::Exports exports;
    exports.add("group", "x", std::make_shared<StrictDisk>());
    serve_input(input, [&](int fd) { nbd::serve_connection(fd, exports); });
  };
  return {run, [] { return std::vector{nbd_session(false), nbd_session(true)}; }};
}

FuzzTarget control_target() {
  const auto run = [](ByteView input) {
    serve_input(input, [](int fd) {
      JsonLines client(fd);
      for (Json message; !(message = client.receive(kKiB)).is_null();) client.send(message);
    });
  };
  const auto seeds = [] {
    const Json request = {
        {"version", kControlVersion}, {"command", "create"}, {"arguments", {{"vm", "desk"}, {"size", kGiB}}}};
    return std::vector<Bytes>{copy_of(json_text(request) + "\n" + json_text({{"yes", true}}) + "\n")};
  };
  return {run, seeds};
}

FuzzTarget text_target() {
  const auto run = [](ByteView input) {
    const std::string_view text = text_of(input);
    const std::string shown = printable(text);
    invariant(shown.find_first_of("\x1b\r\b") == std::string::npos && is_utf8(shown),
              "printable text steers no terminal");
    attempt([&] { format_size(parse_size(text)); });
    attempt([&] { parse_rate(text); });
    attempt([&] { format_duration(parse_duration(text)); });
    attempt([&] { parse_address(text); });
    attempt([&] { Token::parse(text).keys(); });
    attempt([&] { parse_config(input); });
    parse_domain(text);
  };
  const auto seeds = [] {
    std::string domain = desktop_definition("desk", {kGiB, 2, {"/a.iso"}, true, true});
    domain.insert(domain.find("<target"), "<source file='disk.raw'/>");
    return std::vector{copy_of(format_size(40 * kGiB)),
                       copy_of("20Mbit/s"),
                       copy_of("1h30m"),
                       copy_of("[::1]:7440"),
                       copy_of(Token{{}, {"home:7441"}, Bytes(16)}.text()),
                       copy_of("version = 1\nmax_lag = \"90s\" # soon\nreplicate = true\nadvertise = 'a,b:1'\n"),
                       copy_of(domain)};
  };
  return {run, seeds};
}

}  // namespace vmroam::testing

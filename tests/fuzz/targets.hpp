// The parsers that we wrote, each behind a function that takes any bytes.
#pragma once

#include <functional>
#include <map>
#include <string>

#include "common/bytes.hpp"

namespace vmroam::testing {

struct FuzzTarget {
  // It may throw Error. Anything else that goes wrong ends the process.
  std::function<void(ByteView)> run;
  // Good inputs, made by our own encoders.
  std::function<std::vector<Bytes>()> seeds;
};

FuzzTarget nbd_target();
FuzzTarget log_target();
FuzzTarget peer_target();
FuzzTarget records_target();
FuzzTarget stream_target();
FuzzTarget pages_target();
FuzzTarget mirror_target();
FuzzTarget control_target();
FuzzTarget text_target();
FuzzTarget import_target();
FuzzTarget vault_target();
FuzzTarget s3_target();

inline std::map<std::string, FuzzTarget> fuzz_targets() {
  return {{"nbd", nbd_target()},         {"log", log_target()},       {"peer", peer_target()},
          {"records", records_target()}, {"stream", stream_target()}, {"pages", pages_target()},
          {"control", control_target()}, {"text", text_target()},     {"import", import_target()},
          {"vault", vault_target()},     {"s3", s3_target()},         {"mirror", mirror_target()}};
}

inline Bytes copy_of(std::string_view text) { return {text.begin(), text.end()}; }

}  // namespace vmroam::testing

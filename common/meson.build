subdir('wire')

xxhash = dependency('libxxhash')
common_arguments = cpp.has_function('XXH3_64bits_dispatch', dependencies: xxhash) ? ['-DVMROAM_XXH3_DISPATCH'] : []

common_library = static_library('common', wire_sources, wire_headers,
  files(
    'compression.cpp', 'error.cpp', 'hash.cpp', 'log.cpp', 'text.cpp', 'units.cpp',
    'config/address.cpp', 'config/config.cpp', 'config/paths.cpp',
    'db/database.cpp', 'db/record_database.cpp', 'db/row_checksums.cpp',
    'fleet/catalog.cpp', 'fleet/identity.cpp', 'fleet/keys.cpp', 'fleet/token.cpp',
    'link/control_protocol.cpp', 'link/gossip.cpp', 'link/map_exchange.cpp', 'link/mesh.cpp',
    'link/resolver.cpp', 'link/routes.cpp', 'link/zmq_transport.cpp',
    'model/checkpoint.cpp', 'model/domain_tag.cpp', 'model/map_difference.cpp', 'model/packed_rows.cpp',
    'model/records.cpp', 'model/row_tree.cpp', 'model/tree_node.cpp', 'model/tree_pages.cpp',
    'os/daemon.cpp', 'os/event_loop.cpp', 'os/file_system.cpp', 'os/loop.cpp', 'os/process.cpp', 'os/thread_pool.cpp',
    'os/unix_socket.cpp',
    'wire/codec.cpp',
  ),
  cpp_args: common_arguments,
  include_directories: [root, wire_includes],
  dependencies: [threads, fmt, json, protobuf, pugixml, sqlite, systemd, xxhash, dependency('cppzmq'), dependency('libsodium'),
    dependency('libzstd'), dependency('spdlog'), dependency('tomlplusplus')])

common = declare_dependency(link_with: common_library, sources: wire_headers,
  include_directories: [root, wire_includes], dependencies: [threads, fmt, protobuf])

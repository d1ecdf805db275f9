stored = custom_target(input: 'stored.proto', output: ['stored.pb.cc', 'stored.pb.h'],
  command: [protoc, '--proto_path', meson.current_source_dir(), '--proto_path', wire_folder, '--cpp_out', '@OUTDIR@',
    '@PLAINNAME@'])

store_sources = [stored, files('compactor.cpp', 'hash_index.cpp', 'hash_table.cpp', 'index.cpp', 'index_file.cpp',
  'indexer.cpp', 'log_image.cpp', 'log_scan.cpp', 'placement.cpp', 'record.cpp', 'record_batch.cpp', 'recovery.cpp',
  'reserve.cpp', 'scatter.cpp', 'segment_log.cpp', 'segment_usage.cpp', 'state.cpp', 'store.cpp', 'store_image.cpp',
  'store_opening.cpp', 'sweeper.cpp', 'store_reads.cpp')]

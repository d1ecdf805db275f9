vault_messages = custom_target(input: 'vault.proto', output: ['vault.pb.cc', 'vault.pb.h'],
  command: [protoc, '--proto_path', meson.current_source_dir(), '--proto_path', wire_folder, '--cpp_out', '@OUTDIR@',
    '@PLAINNAME@'])

vault_sources = [vault_messages, files('checks.cpp', 'claims.cpp', 'collection.cpp', 'disk_search.cpp',
  'early_pages.cpp', 'keys.cpp', 'objects.cpp', 'overlays.cpp', 'pack_writer.cpp', 'packs.cpp', 'points.cpp',
  'references.cpp', 'retention.cpp', 'survey.cpp', 'surveyor.cpp', 'uploads.cpp')]

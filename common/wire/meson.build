wire_folder = meson.current_source_dir()
wire_sources = []
wire_headers = []
foreach name : ['values', 'messages', 'moving']
  generated = custom_target(input: name + '.proto', output: [name + '.pb.cc', name + '.pb.h'],
    command: [protoc, '--proto_path', wire_folder, '--cpp_out', '@OUTDIR@', '@PLAINNAME@'])
  wire_sources += generated[0]
  wire_headers += generated[1]
endforeach
wire_includes = include_directories('.')

-- What every Lua version that Wireshark has shipped with offers, and Wireshark's own names.
std = "min"
max_line_length = 100
read_globals = {
    "ByteArray", "Dissector", "DissectorTable", "Pref", "Proto", "ProtoExpert", "ProtoField",
    "base", "expert",
}

# Writes a report's line as a Ballast 2.5 agent does, from the description of its protocol.
# usage: old_agent.pl [SECRET] < report.json
use strict;
use warnings;
use Digest::MD5 'md5';
use JSON::PP;
use MIME::Base64;
use Storable 'nfreeze';

sub xxtea_block {
    my @v = unpack 'N4', shift;
    my @key = unpack 'N4', shift;
    my ($sum, $z) = (0, $v[3]);
    for (1 .. 6 + 52 / 4) {
        $sum = ($sum + 0x9e3779b9) & 0xffffffff;
        for my $p (0 .. 3) {
            my $y = $v[($p + 1) % 4];
            my $mix = (($z >> 5 ^ $y << 2) + ($y >> 3 ^ $z << 4))
                ^ (($sum ^ $y) + ($key[$p ^ $sum >> 2 & 3] ^ $z));
            $z = $v[$p] = ($v[$p] + $mix) & 0xffffffff;
        }
    }
    return pack 'N4', @v;
}

my $payload = '#ballast#' . nfreeze(decode_json(do { local $/; <STDIN> }));
if (!@ARGV) {
    print '#', encode_base64($payload, ''), "\n";
    exit;
}
my ($secret, $salt) = ($ARGV[0], 'saltsalt');
my $key = md5($secret . $salt);
my $previous = md5($key . $secret . $salt);
my $padding = 16 - length($payload) % 16;
my @blocks = map { $previous = xxtea_block($_ ^ $previous, $key) }
    unpack '(a16)*', $payload . chr($padding) x $padding;
print '#', unpack('H*', join '', 'Salted__', $salt, @blocks), "\n";

# Asks as the Perl client of Ballast 2.5 does, from the description of its protocol.
# usage: old_client.pl PORT ALIAS UID:GID [ARG...]
use strict;
use warnings;
use IO::Socket::INET;

my ($port, $alias, $who, @args) = @ARGV;
my $server = IO::Socket::INET->new(PeerAddr => '127.0.0.1', PeerPort => $port) or die "connect: $!";
print $server "$alias $who " . join(' ', @args) . "\r\n";
my $reply = <$server> // die "no answer\n";  # 2.5 would go on to its next server
my @hosts = split ' ', $reply;
die "ERROR: all hosts for alias $alias are unavailable\n" unless @hosts;
print $hosts[rand @hosts], "\n";

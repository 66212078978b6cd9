# Policy 5.12 as a closure that Perl compiles once. It talks as overlap.c does.
use v5.36;
use Time::HiRes qw(clock_gettime CLOCK_THREAD_CPUTIME_ID);
sub now () { clock_gettime(CLOCK_THREAD_CPUTIME_ID) }
$| = 1;

my ($count, $each) = split ' ', <STDIN>;
my @hosts = map { [split(' ', <STDIN>), [map { [map { 0 + $_ } split ' ', <STDIN>] } 1 .. $each]] } 1 .. $count;

my $policy = sub ($cpu, $mem, $sessions, $cpu_rank, $mem_rank, $users, $time) {
    my $sum = 0;
    if ($cpu_rank / $users >= .75 && $mem_rank / $users >= .75) {
        $sum += $_->[0] * $_->[1] * ($_->[3] > $_->[2] ? 0 : ($_->[2] - $_->[3]) / $time) for @$sessions;
        return $cpu * $mem + $sum;
    }
    if ($mem_rank / $users >= .75) {
        $sum += $_->[1] * ($_->[3] > $_->[2] ? 0 : ($_->[2] - $_->[3]) / $time) for @$sessions;
        return $mem + $sum;
    }
    $sum += $_->[0] * ($_->[3] > $_->[2] ? 0 : ($_->[2] - $_->[3]) / $time) for @$sessions;
    return $cpu + $sum;
};

while (<STDIN>) {
    my ($repeats, @request) = map { 0 + $_ } split;
    my ($start, @values) = now;
    @values = map { $policy->(@$_, @request) } @hosts for 1 .. $repeats;
    printf "%.9f %.17g\n", (now() - $start) / $repeats, (sort { $a <=> $b } @values)[0];
}

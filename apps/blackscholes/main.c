/* Prices a portfolio of European call options day by day with the Black-Scholes formula, using OpenMP. */
#include "../common/app.h"

#include <math.h>
#include <stdio.h>

#define RATE 0.03

struct contract {
    double spot, strike, volatility, years;
};

static double normal_cdf(double x) {
    return erfc(-x * M_SQRT1_2) / 2;
}

static double price(const struct contract *contract, double years) {
    double spread = contract->volatility * sqrt(years);
    double d1 = (log(contract->spot / contract->strike) + RATE * years) / spread + spread / 2;
    return contract->spot * normal_cdf(d1) - contract->strike * exp(-RATE * years) * normal_cdf(d1 - spread);
}

int main(int argc, char **argv) {
    long count = 1000000, days = 30, threads;
    const struct app_option options[] = {
        {"contracts", "options in the portfolio", .number = &count, 1, 1L << 32},
        {"days", "days to price it for", .number = &days, 1, 365},
        threads_option(&threads),
        {0},
    };
    parse_options(argc, argv, "\nPrice a generated portfolio of call options for each coming day.", options, 0);
    struct contract *contracts = allocate(count, sizeof *contracts);

#pragma omp parallel for num_threads(threads)
    for (long i = 0; i < count; i++)
        contracts[i] = (struct contract){50 + 100 * random_fraction(1, i), 50 + 100 * random_fraction(2, i),
                                         0.1 + 0.4 * random_fraction(3, i), 1 + 2 * random_fraction(4, i)};

    for (long day = 0; day < days; day++) {
        /* Whole cents add up the same in any order. */
        long cents = 0;
#pragma omp parallel for num_threads(threads) reduction(+ : cents)
        for (long i = 0; i < count; i++) cents += lround(100 * price(&contracts[i], contracts[i].years - day / 365.0));
        printf("day %ld: %ld.%02ld\n", day, cents / 100, cents % 100);
    }
}

import java.math.BigInteger;
import java.util.stream.LongStream;

/** Keeps the virtual machine's compiler, collector and fork-join threads busy. */
class Primes {
    public static void main(String[] arguments) {
        int rounds = arguments.length == 0 ? 1 : Integer.parseInt(arguments[0]);
        for (int round = 0; round < rounds; round++) {
            var numbers = LongStream.range(2 + 1_000 * round, 1_000 * (round + 1)).parallel();
            System.out.println(numbers.filter(n -> BigInteger.valueOf(n).isProbablePrime(30)).sum());
        }
    }
}

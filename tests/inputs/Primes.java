import java.math.BigInteger;
import java.util.stream.LongStream;

/** Keeps the virtual machine's compiler, collector and fork-join threads busy. */
class Primes {
    public static void main(String[] arguments) {
        var numbers = LongStream.range(2, 1_000).parallel();
        System.out.println(numbers.filter(n -> BigInteger.valueOf(n).isProbablePrime(30)).sum());
    }
}

"""Random damage to a file."""

import re

_PIECES = [
    *(
        b"nan",
        b"-",
        b"1e999",
        b"-Inf",
        b"Inf",
        b"0",
        b"-1",
        b"1e9",
        b"1e-300",
        b"9" * 30,
        b"0.5",
        b"null",
        b"[]",
        b"{}",
    ),
    *(
        b"...",
        b"%{",
        b"&a",
        b"*a",
        b"<<: ",
        b"end",
        b"if ",
        b"\xff",
        b"\x00",
        b"\xef\xbb\xbf",
        "²".encode(),
        b"\\ud800",
    ),
    *(bytes([byte]) for byte in b"[](){},;:'\"\n\t #%=*/^.!?|"),
]


def mutate(data, rng):
    for _ in range(rng.randint(1, 3)):
        parts = re.findall(rb"[\w.]+|.", data, re.DOTALL) if rng.random() < 0.8 else data.splitlines(keepends=True)
        if parts:
            at = rng.randrange(len(parts))
            piece = rng.choice([rng.choice(_PIECES), rng.choice(parts)])
            parts[at] = rng.choice([b"", piece, piece, piece + parts[at]])
        data = b"".join(parts)
    return data

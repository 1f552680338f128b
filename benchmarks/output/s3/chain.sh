cd /work/main; O=benchmarks/output/s3
python -m benchmarks.performance scaling > $O/scaling.txt 2>&1
python -m benchmarks.performance fomtools /tmp/p0 --python /tmp/fom/bin/python > $O/fomtools.txt 2>&1
git add -f $O; git commit -qm "Keep the measurements made so far" $O
for first in $(seq 0 1000 19000); do
  [ -e $O/sound-$first.txt ] && continue
  python benchmarks/soundness.py --first $first --cases 1000 --workers 2 > /tmp/sound-now.txt 2>&1
  grep -q "^1000 cases" /tmp/sound-now.txt || exit
  cp /tmp/sound-now.txt $O/sound-$first.txt
  git add -f $O; git commit -qm "Keep the measurements made so far" $O
done

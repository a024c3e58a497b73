<a xmlns="urn:a" xmlns:u="urn:u" xml:lang="en"><?p q?><u:b z="&#9;&quot;" u:a="1">&lt;&#13;<c xmlns=""/></u:b>
<entry uri="sip:AAAAAAAAAAAAAAAAAAAAAA==;iv=AAAAAAAAAAAAAAAA;key-id=IAAAAA==;alg=128-aes-gcm@mc1-encrypted.3gppnetwork.org"/>
<EncryptedData xmlns="http://www.w3.org/2001/04/xmlenc#"><CipherData><CipherValue>AAAA</CipherValue></CipherData></EncryptedData></a>
